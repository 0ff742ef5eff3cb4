"""When an inner loop may stop early."""

from torch import Tensor


def on_cpu(tensor: Tensor) -> bool:
    """A CPU pays for arithmetic, and any other device for each operator and each wait."""
    return tensor.device.type == "cpu"


def idle(working: Tensor, worth_waiting: bool = False) -> bool:
    """Whether no problem is still `working`, if that is free to ask.

    Asking a GPU would make the host wait, so there a loop asks rarely or never. Its extra steps must change nothing.
    """
    return (worth_waiting or on_cpu(working)) and not working.any()

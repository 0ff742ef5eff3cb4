"""When an inner loop may stop early."""

from torch import Tensor


def idle(working: Tensor, worth_waiting: bool = False) -> bool:
    """Whether no problem is still `working`, if that is free to ask.

    Asking a GPU would make the host wait, so there a loop asks rarely or never. Its extra steps must change nothing.
    """
    return (worth_waiting or working.device.type == "cpu") and not working.any()

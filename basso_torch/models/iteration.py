"""When an inner loop may stop early."""

from torch import Tensor


def idle(working: Tensor) -> bool:
    """Whether no problem is still `working`, if that is free to ask.

    Asking a GPU would make the host wait, so there the loop runs to its cap. The extra steps must change nothing.
    """
    return working.device.type == "cpu" and not working.any()

"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str | None = None) -> ModuleType:
    """Import a dependency that only some features need, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        other_way = "" if extra is None else f", or `pip install '.[{extra}]'` in basso_torch's folder"
        raise ImportError(f"This needs {package}. Run `pip install {package}`{other_way}.") from error

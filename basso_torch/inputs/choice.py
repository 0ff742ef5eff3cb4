"""A parameter whose values have no order, and how its options are recognized in a table or a checkpoint."""

import math
import re
import unicodedata
import zlib
from collections.abc import Hashable, Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import brief, read_shape
from basso_torch.inputs.limits import listed
from basso_torch.inputs.numbers import is_missing

_BLANKS = {"", "none", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null"}  # Texts that pandas reads as missing.
_ADDRESS = re.compile(r" at 0x[0-9a-f]+", re.IGNORECASE)
_SIMPLE = (str, int, float, bool, type(None))


class NotStored(ValueError):
    """An option is an object that a checkpoint cannot hold."""


@dataclass(frozen=True, eq=False)
class Choice:
    """One of several options, which have no order.

    Args:
        options: A list of any objects.
        shape: Make it an array of this shape.
        when: Make it active only while other parameters have these values, as in `{"kernel": ["poly", "rbf"]}`.

    Raises:
        TypeError: `options` is no list.
        ValueError: It is empty, or has an option twice.

    Examples:
        >>> import basso_torch as bt
        >>> bt.minimize(lambda p: len(p["unit"]), {"unit": bt.Choice(["sigmoid", "elu", "tanh"])}, 3, seed=0).x
        {'unit': 'elu'}
    """

    options: Any
    _: KW_ONLY
    shape: Any = ()
    when: Mapping[str, Any] | None = None
    tensor: ClassVar[None] = None

    def __post_init__(self) -> None:
        if isinstance(self.options, str | bytes | Set | Mapping) or not isinstance(self.options, Iterable):
            raise TypeError(f"Choice(options={brief(self.options)}) is not valid; pass a list of the options.")
        options = listed("Choice", self.options, "options")
        object.__setattr__(
            self, "options", tuple(self.options.tolist() if type(self.options) is np.ndarray else options)
        )
        object.__setattr__(self, "shape", read_shape(self.shape))
        if not self.options:
            raise ValueError("Choice(options=[]) is empty; give it at least one option.")
        for index, option in enumerate(self.options):
            if self.index(option) != index:
                raise ValueError(f"Choice(options={brief(self.options)}) lists {brief(option)} twice; drop one.")

    def __repr__(self) -> str:
        return f"Choice({brief(list(self.options))}{f', when={self.when!r}' if self.when else ''})"

    def variables(self) -> tuple[Array, Array, bool]:
        size = math.prod(self.shape)
        return np.zeros(size), np.full(size, len(self.options) - 1.0), True

    def decode(self, indices: Array) -> Array:
        """Return the options, and None where an index is NaN."""
        options = self._table[np.nan_to_num(indices).astype(np.int64)]
        return np.where(np.isnan(indices), None, options) if self.when or np.isnan(indices).any() else options  # type: ignore[call-overload]

    def index(self, cell: Any, loosely: bool = True) -> int:
        """Find an option, or return -1. `loosely` allows for what a spreadsheet makes of it, if that is unambiguous."""
        for key in _keys(cell):
            if (found := self._by_value.get(key)) is not None:
                return found
        for key in _spellings(cell) if loosely else ():
            if found_all := self._by_spelling.get(key):
                return found_all[0] if len(found_all) == 1 else -1
        return -1

    def describe(self) -> dict[str, Any]:
        return {"kind": "Choice", "options": self._stored, "shape": list(self.shape)}

    @cached_property
    def _stored(self) -> list[Any]:
        return list(map(to_json, self.options))

    @cached_property
    def _by_value(self) -> dict[Hashable, int]:
        return {key: index for index, option in reversed(list(enumerate(self.options))) for key in _keys(option)}

    @cached_property
    def _by_spelling(self) -> dict[Hashable, list[int]]:
        found: dict[Hashable, list[int]] = {}
        for index, option in enumerate(self.options):
            for key in _spellings(str(option)):
                found.setdefault(key, []).append(index)
        return found

    @cached_property
    def _table(self) -> Array:
        if set(map(type, self.options)) in ({str}, {int}, {float}, {bool}):
            return np.array(self.options)
        return np.fromiter(self.options, object, len(self.options))


def to_json(option: Any) -> Any:
    """Store an option whole or, if it is an object, store enough to tell it from the others."""
    option = option.item() if isinstance(option, np.generic) else option
    if type(option) in _SIMPLE:
        return option
    if type(option) in (tuple, list):
        return {type(option).__name__: list(map(to_json, option))}
    # In older NumPy a ufunc has no qualified name.
    own = option.__name__ if isinstance(option, np.ufunc) else type(option).__qualname__
    name = getattr(option, "__qualname__", own)
    digest = zlib.crc32(_contents(option).encode())
    return {"object": name, "text": _ADDRESS.sub("", repr(option))[:1000], "digest": digest}


def from_json(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "object" in stored:
        raise NotStored(stored["object"])
    ((kind, content),) = stored.items()
    return {"tuple": tuple, "list": list}[kind](map(from_json, content))


def same_options(saved: list[Any], given: list[Any]) -> bool:
    """Compare stored options. An object's contents may change in use, so they count only if they change places."""

    def agree(old: Any, new: Any) -> bool:
        if isinstance(old, dict) and isinstance(new, dict):
            loose = {"digest", "object"} if old.get("object") == "ufunc" else {"digest"}
            return all(key in new and agree(old[key], new[key]) for key in old.keys() - loose)
        if isinstance(old, list) and isinstance(new, list):
            return len(old) == len(new) and all(map(agree, old, new))
        return repr(old) == repr(new)

    now = list(map(repr, given))
    places = set(now)
    return agree(saved, given) and all(
        old == new or old not in places for old, new in zip(map(repr, saved), now, strict=True)
    )


def _contents(option: Any, depth: int = 3) -> str:
    """Describe what tells apart two objects that print alike: attributes, code, and what a closure holds."""
    if type(option) in _SIMPLE or not depth:
        return _ADDRESS.sub("", repr(option))
    if isinstance(option, list | tuple):
        return str([_contents(each, depth - 1) for each in option[:100]])
    parts = sorted(item for item in getattr(option, "__dict__", {}).items() if not item[0].startswith("__"))
    if code := getattr(option, "__code__", None):
        constants = [each for each in code.co_consts if type(each) in _SIMPLE]
        parts += [code.co_code, code.co_names, constants, option.__defaults__]
        with suppress(ValueError):  # A cell may be empty.
            parts += [cell.cell_contents for cell in option.__closure__ or ()]
    return _contents(option, 0) + str([_contents(each, depth - 1) for each in parts])


def _keys(option: Any) -> list[Hashable]:
    """Return what finds an option, from the strictest on: 1, 1.0 and True are three options, but may stand for one."""
    value = _hashable(option)
    return [("typed", type(option.item() if isinstance(option, np.generic) else option), value), ("equal", value)]


def _hashable(option: Any) -> Hashable:
    option = option.item() if isinstance(option, np.generic) else option
    if isinstance(option, list | tuple):
        return isinstance(option, list), *map(_hashable, option)
    if isinstance(option, dict):
        return frozenset((key, _hashable(value)) for key, value in option.items())
    if isinstance(option, set):
        return frozenset(option)
    if isinstance(option, float) and math.isnan(option):
        return ("nan",)
    if hasattr(option, "shape"):  # Arrays compare entry by entry.
        return ("array", id(option))
    try:
        hash(option)
    except TypeError:
        return (type(option).__qualname__, repr(option))
    return option


def _spellings(cell: Any) -> list[Hashable]:
    """Return a cell as it is written, then in any case, then as a number or a blank."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if is_missing(cell):
        return ["blank"]
    if not isinstance(cell, str | int | float):
        return []
    text = unicodedata.normalize("NFC", _ADDRESS.sub("", str(cell)))
    found: list[Hashable] = [("text", text), ("loose", text.strip().casefold())]
    with suppress(ValueError):
        found.append(("number", f"{float(text):.12g}"))
    return found + ["blank"] * (text.strip().casefold() in _BLANKS)

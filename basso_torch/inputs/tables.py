"""Following labels: of a table's columns, of a dict's keys, and of a table's rows."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from basso_torch.inputs.arguments import brief

_LOW = {"min", "minimum", "low", "lower", "lowerbound", "lowerlimit", "lb", "lo", "from"}
_HIGH = {"max", "maximum", "high", "upper", "upperbound", "upperlimit", "ub", "hi", "to"}
_UNNAMED = re.compile(r"Unnamed: \d+")  # What pandas calls a column without a heading, such as a saved index.


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def text_labels(labels: Any) -> tuple[str, ...] | None:
    """Return labels as text, or None where they are only numbers."""
    return tuple(map(str, labels)) if any(isinstance(label, str) for label in labels) else None


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{number}" for number in range(count))


def beside(wanted: Sequence[str], taken: Collection[Any] | None) -> list[str]:
    """Name a history's own columns. A parameter keeps its name, so these gain underscores until theirs are free."""
    taken = set(taken or ())
    return [next(new for count in itertools.count() if (new := name + "_" * count) not in taken) for name in wanted]


def places_of(name: str, wanted: Sequence[str], given: Sequence[Any]) -> list[int | None]:
    """Find each label among the `given` ones: as it is or, failing that, in any case and spacing."""
    exact = list(map(str, given))
    loose = list(map(_loose, given))
    indexes = [(Counter(keys), {key: place for place, key in enumerate(keys)}) for keys in (exact, loose)]
    spellings = Counter(map(_loose, wanted))
    places: list[int | None] = []
    for label in wanted:
        (counts, where), key = (indexes[0], label) if label in indexes[0][1] else (indexes[1], _loose(label))
        if counts[key] > 1 or (counts[key] and label not in indexes[0][1] and spellings[key] > 1):
            alike = [each for each in given if _loose(each) == _loose(label)]
            raise ValueError(
                f"{name} has the labels {brief(alike)}, which do not settle {label!r}; rename or drop one."
            )
        places.append(where.get(key))
    return places


def required_places(name: str, wanted: Sequence[str], given: Sequence[Any], hint: str = "") -> list[int]:
    places = places_of(name, wanted, given)
    if missing := [label for label, place in zip(wanted, places, strict=True) if place is None]:
        raise ValueError(
            f"{name} lacks the labels {brief(missing)}, and has {brief(list(given))}; "
            + (hint or "add or rename them, or pass an array to go by position.")
        )
    return [place for place in places if place is not None]


def columns_of(
    name: str, table: Any, count: int, labels: tuple[str, ...] | None, usual: Sequence[str]
) -> tuple[Any, tuple[str, ...] | None]:
    """Return the `count` columns of `table` that hold the variables, in order, and the labels to expect from now on.

    Known `labels` come first, then the history's `usual` ones. Failing both, a table is read by position.
    """
    given = list(table.columns)
    hint = misreading(table, labels)
    if text_labels(given) is None and not (labels and hint):
        return table, labels
    for wanted in filter(None, (labels, tuple(usual))):
        if None not in (places := places_of(name, wanted, given)):
            return table.iloc[:, places], labels or wanted
    if labels:
        required_places(name, labels, given, hint)
    headed = [place for place, label in enumerate(given) if not _UNNAMED.fullmatch(str(label))]
    if len(headed) != count:
        raise ValueError(
            f"{name} has the columns {brief(given)} for {count} variables; "
            + (hint or "select the variables' columns, or give the bounds as a dict with their names.")
        )
    return table.iloc[:, headed], tuple(str(given[place]) for place in headed)


def in_order_of(name: str, values: Any, rows: Any) -> Any:
    """Put a series or table in the order of `rows`, the index of the points. Unrelated indexes go by position."""
    if rows is None or not hasattr(values, "iloc") or len(values) != len(rows) or values.index.equals(rows):
        return values
    if values.index.isin(rows).all() and rows.isin(values.index).all():
        if rows.is_unique:
            return values.loc[rows]
    elif not values.index.isin(rows).any() or any(
        list(index) == list(range(len(rows))) for index in (values.index, rows)
    ):
        return values
    raise ValueError(
        f"{name} has the rows {brief(list(values.index))} and x has {brief(list(rows))}, which cannot be paired; "
        f"give both one index, or pass {name}.to_numpy() to go by position."
    )


def labelled_bounds(table: Any) -> tuple[Any, Any, tuple[str, ...] | None] | None:
    """Return the lows, highs and variables' labels of a table that says which are which, as with "min" and "max"."""
    for each in (table, table.T):
        words = list(map(_loose, each.columns))
        low, high = ([place for place, word in enumerate(words) if word in kind] for kind in (_LOW, _HIGH))
        if len(low) == len(high) == 1:
            return each.iloc[:, low[0]], each.iloc[:, high[0]], text_labels(each.index)
    return None


def misreading(table: Any, labels: tuple[str, ...] | None) -> str:
    """Say how to read the sheet again, if the table shows how it was misread."""
    if len(table.columns) == 1 and (found := re.search(r"[;\t|,]", str(table.columns[0]))):
        return f"its columns were not split, so read it with sep={found[0]!r}."
    wanted = set(map(_loose, labels or ()))
    for row, (index, cells) in enumerate(table.head(10).iterrows()):
        texts = [cell for cell in (*np.ravel(index), *cells) if isinstance(cell, str)]
        if wanted <= set(map(_loose, texts)) if labels else len(texts) >= max(2, len(cells)):
            return f"row {row} holds the headings, below a title, so read it with header= or skiprows=."
    return ""


def _loose(label: Any) -> str:
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFC", str(label))).casefold()

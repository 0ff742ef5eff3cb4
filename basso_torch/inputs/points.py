"""Reading points that users hand in: arrays, dicts, lists of dicts and tables."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.bounds import Labels
from basso_torch.inputs.choice import Choice
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.layout import ABSENT, Layout, option_indices
from basso_torch.inputs.limits import length
from basso_torch.inputs.numbers import as_array
from basso_torch.inputs.tables import (
    columns_of,
    is_series,
    is_table,
    numbered,
    places_of,
    required_places,
    text_labels,
)


@dataclass(frozen=True)
class Sheet:
    points: Array  # (q, variables), in the user's units, with choices as indices.
    rows: Any = None  # The table's index.
    labels: Labels = None  # What later tables must call the variables.


def read_points(name: str, given: Any, domain: Domain, labels: Labels = None) -> Sheet:
    """Read one point or several. `labels` are those of earlier tables, for bounds that have none."""
    sheet = _read(name, given, domain, labels)
    points = domain.onto_bounds(sheet.points) if hasattr(given, "iloc") else sheet.points
    return replace(sheet, points=domain.unrounded(points))


def count_points(given: Any) -> int:
    """Bound the number of points in `given`, without reading them."""
    return min(map(length, given.values()), default=0) if isinstance(given, Mapping) else length(given)


def _read(name: str, given: Any, domain: Domain, labels: Labels) -> Sheet:
    layout = domain.layout
    labels = domain.labels or labels
    count = domain.variables
    named = layout if layout is not None and layout.names is not None else None
    if is_series(given) and text_labels(given.index) and (count > 1 or len(given) == 1):
        sheet = read_points(name, given.to_frame().T, domain, labels)
        return Sheet(sheet.points, None, sheet.labels)
    if is_table(given):
        if named is not None and _has_all(named, places := places_of(name, named.names or (), given.columns)):
            columns = [ABSENT if place is None else given.iloc[:, place] for place in places]
            columns = [
                list(c) if p.shape and c is not ABSENT else c for c, p in zip(columns, named.parameters, strict=True)
            ]
            return Sheet(named.flatten(name, columns), given.index, labels)
        table, labels = columns_of(name, given, count, labels, numbered("x", count))
        if named is not None and table.shape[1] == count:
            return Sheet(_entries(name, table, named), given.index, labels)
        return Sheet(_in_rows(name, as_array(name, table), count), given.index, labels)
    if labels and isinstance(given, list | tuple) and given and all(isinstance(each, Mapping) for each in given):
        if named is not None and len(given) > 16 and all(each.keys() == given[0].keys() for each in given):
            with suppress(ValueError):  # Column by column is far quicker. Row by row names the one at fault.
                sheet = _read(name, {key: [each[key] for each in given] for key in given[0]}, domain, labels)
                if len(sheet.points) == len(given):
                    return sheet
        parts = [read_points(f"{name}[{row}]", each, domain, labels).points for row, each in enumerate(given)]
        return Sheet(np.concatenate(parts), None, labels)
    if labels and isinstance(given, Mapping):
        values = list(given.values())
        keys = list(given)
        if named is not None:
            required_places(name, [key for key, parameter, _ in named.parts if not parameter.when], keys)
            places = places_of(name, named.names or (), keys)
            return Sheet(named.flatten(name, [ABSENT if i is None else values[i] for i in places]), None, labels)
        given = as_array(name, [values[place] for place in required_places(name, labels, keys)]).T
    array = as_array(name, given)
    if domain.shape is not None and array.shape[-len(domain.shape) :] == domain.shape:
        array = array.reshape(*array.shape[: -len(domain.shape)], count)
    return Sheet(_in_rows(name, array, count), None, labels)


def _has_all(layout: Layout, places: list[int | None]) -> bool:
    """A conditional number may lack its column, since a sheet may have no row in which it is active."""
    return all(at is not None or (p.when and not p.shape) for at, p in zip(places, layout.parameters, strict=True))


def _entries(name: str, table: Any, layout: Layout) -> Array:
    """Read a table with a column for each variable."""
    blocks = []
    for key, parameter, place in layout.parts:
        if isinstance(parameter, Choice):
            columns = (table.iloc[:, column] for column in range(place.start, place.stop))
            blocks += [option_indices(f"{name}[{key!r}]", parameter, column)[:, None] for column in columns]
        else:
            blocks.append(as_array(name, table.iloc[:, place]))
    return np.concatenate(blocks, 1)


def _in_rows(name: str, array: Array, count: int) -> Array:
    if array.shape == (count,) or (count == 1 and array.ndim <= 1) or array.shape == (0,):
        array = array.reshape(-1, count)
    if array.ndim != 2 or array.shape[1] != count:
        raise ValueError(
            f"{name} has shape {array.shape}; pass ({count},) for one point, or (q, {count}) with a point in each row."
        )
    return array

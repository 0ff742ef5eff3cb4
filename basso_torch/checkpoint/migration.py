"""Reading the formats of earlier releases as today's. An option or a column that a file lacks needs no step here."""

import json
from typing import Any

import numpy as np

from basso_torch.checkpoint.store import Contents
from basso_torch.core.columns import ASKED

WIDE = 30  # Format 4 did not store the size of its requests. Smaller rounds than this leave the patience as it is.
_FORMAT_1_NAMES = {
    **{name: name for name in ("low", "high", "integer", "budget", "rounds")},
    **{name: f"runs.ledger.{name}" for name in ("points", "status", "value", "turn", "subregion", "size")},
    **{name: f"runs.{name}" for name in ("iteration", "exhausted", "rounding", "streams.key", "streams.position")},
    **{
        f"partition.{name}": f"runs.partition.{name}"
        for name in ("count", "parent", "side", "position", "generation", "probability")
    },
}


def migrated(contents: Contents) -> Contents:
    for upgrade in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[contents.format - 1 :]:
        contents = upgrade(contents)
    return contents


def _from_format_4(contents: Contents) -> Contents:
    """It had no gradients and no open ranges, and one first spread for all runs, in widths of the box."""
    arrays = dict(contents.arrays)
    runs, dim = arrays["rounding"].shape
    if len(arrays["spread"]):
        half_widths = arrays["high"] / 2 - arrays["low"] / 2
        searched = half_widths[:, (half_widths > 0).any(0)]
        arrays["spread"] = 2 * arrays["spread"] * searched if searched.shape[1] == dim else np.zeros(0)
    arrays["left_out"] = np.zeros((runs, contents.header["goal"].get("n_residuals", 0)), bool)
    arrays["region"] = np.zeros(0)
    arrays["best_jacobian.row"] = np.full(runs, -1)
    arrays["best_jacobian.jacobian"] = np.zeros((runs, 0, dim))
    arrays["calls"] = arrays["round"].max(1, initial=0)
    arrays["began"] = np.where(arrays["offers"].any(1), 0.0, np.inf)
    arrays["spent"] = np.zeros(0, np.int64)
    arrays["dropped_errors"] = np.frombuffer(json.dumps([{}] * runs).encode(), np.int8)
    width = max(int(np.bincount(rounds[rounds > 0], minlength=1).max()) for rounds in arrays["round"])
    return Contents(contents.header | {"shape": None, "width": width if width > WIDE else 1}, arrays)


def _from_format_3(contents: Contents) -> Contents:
    """It had no residuals, times or causes, and never dropped or withdrew an evaluation."""
    arrays = dict(contents.arrays)
    header = contents.header
    runs, _ = shape = arrays["status"].shape
    arrays |= {
        "causes": np.frombuffer(b"[null]", np.int8),
        "round": np.zeros(shape, np.int64),
        "offers": (arrays["status"] >= ASKED).astype(np.int8),
        "dropped": np.zeros((runs, 2), np.int64),
        "gone": np.zeros(runs, np.int64),
        "spread": np.zeros(0),
        "progress": np.zeros((0, 0)),
    }
    added = {
        "labels": header["labels"] | {"y": None, "residuals": None},
        "outside_causes": [None] * len(arrays.get("outside.turn", ())),
        "keep": None,
        "patience": None,
    }
    return Contents(header | added, arrays)


def _from_format_2(contents: Contents) -> Contents:
    """It did not say what proposed each point, and had one objective and no strict constraints."""
    sources = {
        "source_names": np.frombuffer(b"unknown", np.int8),
        "strict": np.zeros(len(contents.arrays["linear"]), bool),
    }
    return Contents(contents.header, {**contents.arrays, **sources})


def _from_format_1(contents: Contents) -> Contents:
    """Keep all that was paid for. The search's arrays are left out, so the search restarts."""
    arrays = {name: contents.arrays[old] for name, old in _FORMAT_1_NAMES.items()}
    arrays["dials.step"] = np.zeros_like(arrays["rounding"][0])
    arrays["rounded"] = np.array([arrays["rounding"].any()])
    arrays["linear"] = np.zeros((0, arrays["low"].shape[1] + 2))
    added: dict[str, Any] = {
        "parameters": None,
        "labels": {"bounds": None, "x": None, "constraints": None},
        "goal": {},
        "warned_of_noise": False,
        "search": {"revision": None},
    }
    return Contents(contents.header | added, arrays)

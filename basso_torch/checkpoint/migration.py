"""Reading the formats of earlier releases as today's."""

import json
from typing import Any

import numpy as np

from basso_torch.checkpoint.store import Contents
from basso_torch.core.ledger import ASKED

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
    arrays["left_out"] = np.zeros((runs, contents.header["goal"]["n_residuals"]), bool)
    arrays["region"] = np.zeros(0)
    arrays["best_jacobian.row"] = np.full(runs, -1)
    arrays["best_jacobian.jacobian"] = np.zeros((runs, 0, dim))
    arrays["calls"] = arrays["round"].max(1, initial=0)
    arrays["began"] = np.where(arrays["offers"].any(1), 0.0, np.inf)
    arrays["spent"] = np.zeros(0, np.int64)
    arrays["dropped_errors"] = np.frombuffer(json.dumps([{}] * runs).encode(), np.int8)
    if "outside.turn" in arrays:
        arrays["outside.round"] = np.zeros_like(arrays["outside.turn"])
    width = max(int(np.bincount(rounds[rounds > 0], minlength=1).max()) for rounds in arrays["round"])
    goal = contents.header["goal"] | {"jac": False, "absolute_sigma": False}
    return Contents(contents.header | {"goal": goal, "shape": None, "width": width if width > WIDE else 1}, arrays)


def _from_format_3(contents: Contents) -> Contents:
    """It had no residuals, times or causes, and never dropped or withdrew an evaluation."""
    arrays = dict(contents.arrays)
    header = contents.header
    runs, rows = shape = arrays["status"].shape
    arrays |= {
        "residuals": np.zeros((runs, rows, 0)),
        "seconds": np.full(shape, np.nan),
        "error": np.zeros(shape, np.int64),
        "causes": np.frombuffer(b"[null]", np.int8),
        "round": np.zeros(shape, np.int64),
        "excused": np.zeros(shape),
        "offers": (arrays["status"] >= ASKED).astype(np.int8),
        "dropped": np.zeros((runs, 2), np.int64),
        "gone": np.zeros(runs, np.int64),
        "spread": np.zeros(0),
        "progress": np.zeros((0, 0)),
    }
    if count := len(arrays.get("outside.turn", ())):
        arrays |= {
            "outside.residuals": np.zeros((count, 0)),
            "outside.seconds": np.full(count, np.nan),
            "outside.excused": np.zeros(count),
            "outside.withdrawn": np.zeros(count, bool),
        }
    added = {
        "goal": header["goal"] | {"names": None, "n_residuals": 0, "loss": "linear", "f_scale": 1.0},
        "labels": header["labels"] | {"y": None, "residuals": None},
        "outside_causes": [None] * count,
        "keep": None,
        "patience": None,
    }
    return Contents(header | added, arrays)


def _from_format_2(contents: Contents) -> Contents:
    """It did not say what proposed each point, and had one objective and no strict constraints."""
    sources = {
        "source": np.zeros(contents.arrays["value"].shape, np.int16),
        "source_names": np.frombuffer(b"unknown", np.int8),
        "strict": np.zeros(len(contents.arrays["linear"]), bool),
    }
    goal = contents.header["goal"] | {"n_objectives": 1}
    return Contents(contents.header | {"goal": goal}, {**contents.arrays, **sources})


def _from_format_1(contents: Contents) -> Contents:
    """Keep all that was paid for. The search's arrays are left out, so the search restarts."""
    arrays = {name: contents.arrays[old] for name, old in _FORMAT_1_NAMES.items()}
    arrays["constraints"] = np.zeros((*arrays["value"].shape, 0))
    arrays["breach"] = np.zeros_like(arrays["value"])
    arrays["dials.step"] = np.zeros_like(arrays["rounding"][0])
    arrays["rounded"] = np.array([arrays["rounding"].any()])
    arrays["linear"] = np.zeros((0, arrays["low"].shape[1] + 2))
    added: dict[str, Any] = {
        "parameters": None,
        "labels": {"bounds": None, "x": None, "constraints": None},
        "goal": {"maximize": False, "noisy": False, "n_constraints": 0, "constraint_tol": 1e-6, "nonlinear": 0},
        "warned_of_noise": False,
        "search": {"revision": None},
    }
    return Contents(contents.header | added, arrays)

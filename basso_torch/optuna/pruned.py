"""What a pruned trial would have ended at, so that it teaches the search too."""

from typing import Any

import numpy as np


def final_value(trial: Any, completed: list[Any], sign: float) -> float | None:
    """Rank it behind each `completed` trial that led it at its last step, by as much as it trailed there.

    Ranking it behind all of them would put a cliff beside the best point, since the first trials are never pruned.
    """
    step = trial.last_step
    value = sign * trial.intermediate_values[step]
    pairs = [(each.intermediate_values[step], each.value) for each in completed if step in each.intermediate_values]
    pairs = [pair for pair in pairs if np.isfinite(pair).all()]
    if not pairs or not np.isfinite(value):
        return None
    early, final = sign * np.array(pairs).T
    ahead = early <= max(value, early.min())
    behind = (final[ahead] + np.abs(value - early[ahead])).max()
    return sign * float(np.nextafter(behind, np.inf))

"""Which moves and routines apply to which problem, and from when: docs/algorithm.md, "The methods".

Every rule on the dimension, the width of a round or the length of a run is here, and its thresholds are in
`parameters.py`. A move that has no row, such as a user's, answers for itself by its `applies` and `first_turn`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from basso_torch.arrays import Array
from basso_torch.auto import methods
from basso_torch.auto.context.context import Context
from basso_torch.auto.methods.cma.routine import LongCMAES
from basso_torch.auto.methods.gauss_newton.move import is_averaged
from basso_torch.auto.methods.lbfgs.sqp import SQP
from basso_torch.auto.move import Move
from basso_torch.auto.multiobjective.survey import FrontSurvey
from basso_torch.auto.noise.check import NoiseCheck
from basso_torch.auto.noise.replicates import Replicates
from basso_torch.auto.parameters import (
    AXES_TURN,
    FEW,
    FIT_LEAD,
    FIT_PATIENCE,
    FIT_SURVEY,
    FRONT_SURVEY,
    INTEGER_LEAD,
    LARGEST_QUADRATIC,
    LEAD,
    LINEAR_FROM,
    LINEAR_LEAD,
    LONG,
    MODERATE,
    NO_QUADRATIC,
    NOISY_SURVEY,
    OPENING,
    OPENING_SWEEPS,
    PATIENCE,
    SHORT_PATIENCE,
    SURVEY,
    SURVEYED,
    WHOLE_NOISY_SURVEY,
    WIDE,
)
from basso_torch.auto.planner import Planner
from basso_torch.auto.restarts import Multistart
from basso_torch.auto.screening import Screening

When = Callable[[Context, Array], Array | float]


@dataclass(frozen=True)
class Role:
    applies: Callable[[Context], object] = lambda c: True  # To the problem.
    first_turn: When | None = None  # The age of a search, in sweeps, at which a move is first tried.
    plays: When | None = None  # Marks the runs in which it may play now.
    # The variables on which a move plays: "all" while all are searched, the "focus" once that is found, or "any".
    variables: Literal["all", "focus", "any"] = "all"
    # What a cycle belongs to. One of an "iterate" needs a value to start from. One of a "search" can plan a run's first
    # round too. One of the "run" also goes on when a search ends.
    span: Literal["iterate", "search", "run"] = "iterate"


def _exact(c: Context) -> bool:
    return not c.space.noisy


def _fit(c: Context) -> bool:
    return c.settings.models and c.space.residuals > 0 and c.dim <= LARGEST_QUADRATIC


def _averaged_fit(c: Context) -> bool:
    return _fit(c) and is_averaged(c)


def _few(c: Context) -> bool:
    return c.settings.models and 0 < c.dim <= FEW


def _surveyed(c: Context) -> bool:
    return c.settings.models and c.settings.survey and c.space.dim <= SURVEYED


def _survey(c: Context) -> bool:
    helps = _few(c) or c.space.choices is not None or c.space.noisy
    return _surveyed(c) and helps and c.space.objectives == 1


def _quadratic(c: Context) -> bool:
    fewest = FEW if c.space.constrained else NO_QUADRATIC
    return c.settings.models and c.settings.quadratic and fewest < c.dim <= LARGEST_QUADRATIC


def _quadratic_leads(c: Context) -> bool:
    """Under constraints, it follows them better than the other narrow moves do."""
    return c.settings.models and c.dim > FEW and c.space.constrained


def _local_gp(c: Context) -> bool:
    return c.settings.models and 0 < c.dim <= (SURVEYED if c.space.constrained else MODERATE) and not _linear(c)


def _linear(c: Context) -> bool:
    plain = _exact(c) and c.space.objectives == 1 and not (c.space.constrained or _fit(c))
    return c.settings.models and c.settings.linear and plain and LINEAR_FROM < c.dim <= LARGEST_QUADRATIC


def _screened(c: Context) -> bool:
    return c.settings.models and c.settings.sparse and c.dim > MODERATE and c.space.objectives == 1


def _opening(c: Context) -> float:
    return max(OPENING, OPENING_SWEEPS * c.sweep_cost) if FEW < c.dim <= MODERATE else LEAD


def _local_gp_plays(c: Context, runs: Array) -> Array:
    """In more than a few variables, it only opens a search under constraints or in wide rounds."""
    goes_on = ~_wide(c, runs) & (not c.space.constrained)
    return _few(c) | goes_on | (c.batching.spent[runs] < _opening(c))


def _survey_plays(c: Context, runs: Array) -> Array:
    ledger = c.runs.ledger
    budget = c.runs.budget[runs]
    if _exact(c):
        return (ledger.told[runs] < SURVEY) & ~c.iterate.local[runs]
    # A search that was told its points begins with it too, to learn where it stands.
    last = np.where(np.isinf(budget) | (budget <= WHOLE_NOISY_SURVEY), WHOLE_NOISY_SURVEY, NOISY_SURVEY)
    if _averaged_fit(c):  # It only chooses where the fit's own model starts.
        last = np.minimum(last, FIT_SURVEY * budget)
    return ((ledger.planned[runs] < last) | (c.batching.spent[runs] == 0)) & ~c.iterate.local[runs]


def _after_survey(c: Context, runs: Array) -> Array:
    """Under noise, single values cannot tell who gains, so the global model plays alone."""
    return ~(_survey(c) & _survey_plays(c, runs)) | _wide(c, runs)


def _wide(c: Context, runs: Array) -> Array:
    return c.batching.width[runs] >= max(WIDE, c.dim // 4)


def _long(c: Context, runs: Array) -> Array:
    """Whether a run has had the rounds to learn a covariance."""
    rounds = c.dim * max(LONG[0], LONG[1] * c.dim)
    return c.batching.spent[runs] > rounds * c.batching.width[runs]


def _lead(c: Context, runs: Array) -> Array:
    """Return the sweeps for which a Gaussian process opens a search alone."""
    evaluations = _opening(c) if len(c.window.smooth) == c.dim else INTEGER_LEAD
    local = c.in_sweeps(runs, evaluations)
    unfocused = LINEAR_LEAD if _linear(c) else local * (_local_gp(c) and not _quadratic_leads(c))
    return np.where(c.focus.found[runs] > 0, local, unfocused)


def _later(age: float, beside_quadratic: float | None = None, under_constraints: float | None = None) -> When:
    """Return `age`, but later where a Gaussian process, whose steps take far fewer points, has the first go."""

    def first_turn(c: Context, runs: Array) -> Array:
        other = under_constraints if _quadratic_leads(c) else beside_quadratic if _quadratic(c) else None
        return (age if other is None else other) + _lead(c, runs)

    return first_turn


def _at_once(c: Context, runs: Array) -> float:
    return 0.0


TABLE: dict[type[Planner], Role] = {
    methods.GaussNewton: Role(
        _fit, _at_once, lambda c, runs: _after_survey(c, runs) & ~c.estimate.near_fit[runs] | (not _averaged_fit(c))
    ),
    methods.AveragedFit: Role(_averaged_fit, _at_once, lambda c, runs: c.estimate.near_fit[runs]),
    methods.GlobalEI: Role(_survey, plays=_survey_plays),
    methods.OptionSearch: Role(plays=lambda c, runs: _exact(c) | _after_survey(c, runs), variables="any"),
    methods.SparseGP: Role(lambda c: _exact(c) and _screened(c), _at_once, variables="focus"),
    methods.LinearGP: Role(_linear, _at_once, lambda c, runs: ~_wide(c, runs)),
    methods.LocalGP: Role(lambda c: _exact(c) and _local_gp(c), _at_once, _local_gp_plays),
    # A Hadamard design knows nothing of constraints. Otherwise it goes first, since it moves all variables at once.
    methods.HadamardGradient: Role(_exact, _later(0.0, under_constraints=3.0), variables="any"),
    methods.InterpolatingQuadratic: Role(
        lambda c: _exact(c) and _quadratic(c),
        _later(0.5, under_constraints=6.0),
        lambda c, runs: c.space.constrained | ~_wide(c, runs),
    ),
    methods.CoordinateSearch: Role(
        lambda c: _exact(c) and c.settings.axes and not _quadratic_leads(c), _later(AXES_TURN)
    ),
    # A quadratic gets more from the same probes, until it has to forget curvature.
    methods.LBFGS: Role(lambda c: _exact(c) and c.settings.newton and not _few(c), _later(2.0, beside_quadratic=12.0)),
    # Differences across a kink say nothing, and where the local Gaussian process plays on, it can do without them.
    SQP: Role(
        lambda c: _exact(c) and c.settings.newton,
        _later(2.0, under_constraints=0.0),
        lambda c, runs: ~(c.merit.kinked[runs] & _few(c)),
    ),
    methods.NoisyGP: Role(lambda c: c.space.noisy and _few(c) and not _averaged_fit(c), _at_once, _after_survey, "any"),
    methods.SPSA: Role(lambda c: c.space.noisy and not (_few(c) or _averaged_fit(c)), _at_once, _after_survey, "any"),
    methods.SubregionSearch: Role(
        lambda c: _exact(c) and c.settings.quadratic and c.dim <= LARGEST_QUADRATIC, _at_once, _wide, "any", "search"
    ),
    # It takes only what no other move does.
    methods.CMAES: Role(first_turn=_at_once, plays=lambda c, runs: False, variables="any", span="run"),
    # Routines. Of those that are due, the first plays first.
    Multistart: Role(plays=lambda c, runs: ~c.batching.alone[runs] | (c.runs.ledger.told[runs] > 0)),
    FrontSurvey: Role(
        lambda c: c.space.objectives > 1 and _surveyed(c),
        plays=lambda c, runs: c.runs.ledger.told[runs] < (FRONT_SURVEY if _exact(c) else WHOLE_NOISY_SURVEY),
    ),
    Replicates: Role(lambda c: c.space.noisy and c.space.objectives == 1, plays=_after_survey),
    # These two need a score that holds still.
    NoiseCheck: Role(lambda c: _exact(c) and c.space.objectives == 1),
    Screening: Role(
        lambda c: _screened(c) and not _fit(c), plays=lambda c, runs: ~_wide(c, runs) | (c.focus.found[runs] > 0)
    ),
    LongCMAES: Role(
        lambda c: _exact(c) and c.space.objectives == 1 and c.settings.covariance and 1 < c.dim <= MODERATE,
        plays=_long,
        span="run",
    ),
}


def role_of(kind: type[Planner]) -> Role:
    """A subclass has the row of its parent."""
    return next((TABLE[each] for each in kind.__mro__ if each in TABLE), Role())


def playing_for(kind: type[Move], context: Context) -> type[Move]:
    return SQP if kind is methods.LBFGS and context.space.constrained else kind


def applies(kind: type[Planner], context: Context) -> bool:
    return bool(role_of(kind).applies(context)) and kind.applies(context)


def delay(kind: type[Planner], context: Context) -> float:
    """Return the sweeps by which a first turn is put off. A fit's own model learns far more from each point."""
    others = _fit(context) and _exact(context) and not issubclass(kind, methods.GaussNewton | methods.OptionSearch)
    return FIT_LEAD if others else 0.0


def alone(context: Context, runs: Array) -> Array:
    """Mark the runs in which the search in subregions needs no other move, and restarts by itself.

    It knows nothing of constraints, residuals or lattices, and needs a score that holds still.
    """
    space = context.space
    plain = not (space.constrained or space.residuals) and space.objectives == 1 and space.box.integer is None
    restarts = context.settings.multistart and context.settings.giving_up
    return _wide(context, runs) & (context.focus.found[runs] == 0) & bool(plain and restarts)


def patience(context: Context) -> tuple[float, float]:
    return FIT_PATIENCE if _fit(context) else SHORT_PATIENCE if _few(context) else PATIENCE

"""Variants: the paper's twelve, `auto`, `fast`, and any other combination of parts."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from basso_torch.arrays import to_host
from basso_torch.auto.multiobjective.search import FrontSearch
from basso_torch.auto.search import ZoomSearch
from basso_torch.auto.settings import Zoom
from basso_torch.core.protocols import Branching, Proposal, Rule, Search
from basso_torch.core.runs import Runs
from basso_torch.descent.search import DescentSearch
from basso_torch.paper import rules
from basso_torch.paper.branching import best_and_largest, most_visited
from basso_torch.paper.gp.proposal import GaussianProcess, expected_improvement
from basso_torch.paper.lasso.proposal import LassoQuadratic
from basso_torch.paper.pointwise import Pointwise
from basso_torch.paper.uniform import uniform


@dataclass(frozen=True)
class Variant:
    """A search that is put together from parts. The defaults make the paper's Cc.

    Args:
        proposal: Maps `Draws` to a point in each drawn subregion. Or it is `Zoom()`, the local search of `auto`.
        rule: Maps `RegionStats` to the weights by which subregions are drawn.
        branching: Maps `RegionStats` to the `Cuts` that split them.

    Raises:
        TypeError: A part is not callable.

    Examples:
        >>> import basso_torch as bt
        >>> bt.Variant(bt.uniform, bt.rules.best_value) == bt.VARIANTS["Aa"]
        True
    """

    proposal: Proposal | Zoom = LassoQuadratic()  # noqa: RUF009
    rule: Rule = rules.range_distribution
    branching: Branching = best_and_largest

    def __post_init__(self) -> None:
        for name, part in vars(self).items():
            if not callable(part) and not (name == "proposal" and isinstance(part, Zoom)):
                raise TypeError(f"{name}={part!r} is not callable; pass a function, as docs/extending.md shows.")

    @property
    def takes_choices(self) -> bool:
        """Whether it can search options that have no order. The paper's models would put them in one."""
        return isinstance(self.proposal, Zoom) or self.proposal is uniform

    def rows_expected(self, dim: int, budget: float) -> float:
        """Bound the rows of a run. Points are planned past the budget: a gradient, or the top-ups of one branching."""
        return budget + dim + 256 if isinstance(self.proposal, Zoom) else 1.25 * budget + 32

    def bytes_needed(self, stored: float, dim: int, budget: float, constraints: int, residuals: int) -> float:
        """Bound the peak memory of a run whose rows take `stored` bytes."""
        if isinstance(self.proposal, Zoom):
            return stored + self.proposal.working_bytes(dim, constraints, residuals)
        scan = 4 * dim**2 * isinstance(self.proposal, LassoQuadratic)
        # There is a subregion, with two bounds, for every two points; and top-up points are drawn in float64.
        return 2 * stored + 64 * dim * min(budget / 4, 2048) + scan

    def search(self, state: Runs) -> Search:
        choices = None if self.takes_choices else state.space.choices
        if choices is not None and (to_host(state.space.box.high)[:, choices] > 1).any():
            raise ValueError(
                "bounds has a Choice of over two options, which this variant's model would put in order; "
                "choose variant='auto', 'fast', or 'Aa' to 'Ad'."
            )
        if state.space.gradients:
            return self._descent(state)
        if state.space.objectives > 1:
            if not isinstance(self.proposal, Zoom):
                raise ValueError(
                    f"n_objectives={state.space.objectives} is not supported by this variant; "
                    "choose variant='auto' or 'fast'."
                )
            return FrontSearch(state, self.proposal)
        if isinstance(self.proposal, Zoom):
            return ZoomSearch(state, self.proposal)
        proposal = self.proposal
        return Pointwise(state, proposal.prepared(state.space) if isinstance(proposal, GaussianProcess) else proposal)

    def _descent(self, state: Runs) -> Search:
        if not isinstance(zoom := self.proposal, Zoom):
            raise ValueError("jac is not supported by this variant; leave it out, or choose variant='auto'.")
        usual = vars(Zoom(models=zoom.models, multistart=zoom.multistart))
        for name in (name for name, value in vars(zoom).items() if value != usual[name]):
            raise ValueError(f"{name}={vars(zoom)[name]!r} is a switch of the search without jac; leave either out.")
        return DescentSearch(state, branches=zoom.multistart)


_PROPOSALS: dict[str, Proposal] = {"A": uniform, "B": expected_improvement, "C": LassoQuadratic()}
_RULES = {
    "a": rules.best_value,
    "b": rules.sample_variance,
    "c": rules.range_distribution,
    "d": rules.confidence_bounds,
}
PAPER_VARIANTS = {
    letter + rule_letter: Variant(proposal, rule)
    for letter, proposal in _PROPOSALS.items()
    for rule_letter, rule in _RULES.items()
}
VARIANTS = {
    "auto": Variant(Zoom(), rules.unexplored, most_visited),
    "fast": Variant(Zoom(models=False), rules.unexplored, most_visited),
    **PAPER_VARIANTS,
}


def resolve(variant: str | Variant) -> Variant:
    if isinstance(variant, Variant):
        return variant
    if isinstance(variant, str) and variant in VARIANTS:
        return VARIANTS[variant]
    raise ValueError(f"variant={variant!r} is not known; choose one of {', '.join(VARIANTS)}, or pass a Variant.")


def variant(name: str, **switches: Any) -> Variant:
    """Change some switches of a named variant.

    Args:
        name: "auto", "fast", or one of "Aa" to "Cd".
        **switches: Arguments of its proposal, which is `Zoom` for the first two and `LassoQuadratic` for C.

    Returns:
        The changed variant, for `variant=`.

    Raises:
        ValueError: The name is not known.
        TypeError: The variant has no such switch.

    Examples:
        >>> import basso_torch as bt
        >>> bt.variant("auto", models=False) == bt.VARIANTS["fast"]
        True
    """
    named = resolve(name)
    proposal: Any = named.proposal
    valid = [each.name for each in fields(proposal) if each.init] if is_dataclass(proposal) else []
    for switch in switches.keys() - valid:
        fix = f"choose among {', '.join(valid)}" if valid else "it has none"
        raise TypeError(f"{switch}={switches[switch]!r} is not a switch of variant {name!r}; {fix}.")
    return replace(named, proposal=replace(proposal, **switches)) if switches else named


def name_of(variant: Variant) -> str | None:
    """Return the name of a built-in variant."""
    return next((name for name, known in VARIANTS.items() if known == variant), None)

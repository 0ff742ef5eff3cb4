"""The space of a study, as far as its trials have revealed it."""

from collections import defaultdict
from typing import Any

from basso_torch.inputs.choice import Choice
from basso_torch.inputs.limits import LIMITS
from basso_torch.inputs.parameters import Integer, Parameter, Real

_EXACT_INTEGERS = 2**52  # Beyond, a float cannot count.
_MOST_VALUES = 64  # Of an integer that other parameters depend on.


class StudySpace:
    def __init__(self, takes_choices: bool) -> None:
        self._takes_choices = takes_choices
        self.kinds: dict[str, Any] = {}  # The latest distribution of each parameter.
        # For each set of parameters that a trial has had, the values that its discrete ones took.
        self._branches: dict[frozenset[str], dict[str, set[Any]]] = {}

    def see(self, trial: Any) -> None:
        self.kinds |= trial.distributions
        branch = self._branches.setdefault(frozenset(trial.params), defaultdict(set))
        for name, kind in trial.distributions.items():
            if _is_choice(kind) or (_is_integer(kind) and kind.high - kind.low < _MOST_VALUES):
                branch[name].add(repr(trial.params[name]))

    def can_search(self, kind: Any) -> bool:
        if _is_choice(kind):
            return 1 < len(kind.choices) <= (LIMITS["options"] if self._takes_choices else 2)
        countable = not (_is_integer(kind) or kind.step) or max(-kind.low, kind.high) / kind.step < _EXACT_INTEGERS
        return not kind.single() and countable

    def searched(self) -> dict[str, Any]:
        return {name: self.kinds[name] for name in sorted(self.kinds) if self.can_search(self.kinds[name])}

    def conditions(self, space: dict[str, Any]) -> dict[str, dict[str, list[Any]]]:
        """Return `when` for each parameter that some trials lack, if one other parameter's values explain which."""
        having = {name: [names for names in self._branches if name in names] for name in space}
        found = {}
        for name, own in having.items():
            if len(own) == len(self._branches):
                continue
            # A parent is in more trials than its child, so there is no cycle.
            parents = [other for other in space if set(own) < set(having[other])]
            for parent in sorted(parents, key=lambda other: len(having[other])):
                present, absent = (
                    set().union(
                        *(self._branches[names].get(parent, ()) for names in having[parent] if (name in names) == held)
                    )
                    for held in (True, False)
                )
                values = [value for key, value in _values(space[parent]) if key in present]
                if values and not present & absent:
                    found[name] = {parent: values}
                    break
        return found


def parameter(kind: Any, when: dict[str, list[Any]] | None) -> Parameter:
    """Return the parameter whose values are Optuna's internal ones: for a category, its index."""
    if _is_choice(kind):
        return Choice(range(len(kind.choices)), when=when)
    return (Integer if _is_integer(kind) else Real)(kind.low, kind.high, log=kind.log, step=kind.step, when=when)


def _values(kind: Any) -> list[tuple[Any, int]]:
    if _is_choice(kind):
        return [(repr(option), place) for place, option in enumerate(kind.choices)]
    few = _is_integer(kind) and kind.high - kind.low < _MOST_VALUES
    return [(repr(value), value) for value in range(kind.low, kind.high + 1, kind.step)] if few else []


def _is_choice(kind: Any) -> bool:
    return hasattr(kind, "choices")


def _is_integer(kind: Any) -> bool:
    return isinstance(getattr(kind, "low", None), int)

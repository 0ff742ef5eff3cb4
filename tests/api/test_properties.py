"""Whole problems drawn at random, judged by this file's own arithmetic. BASSO_PROBLEMS sets how many."""

import io
import os

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import basso_torch as bt

pytestmark = pytest.mark.slow
# From 3.1 on, pandas reads every digit by default, and deprecates the option.
EXACTLY = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}


class Problem:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.variant = rng.choice(["auto", "auto", "fast", "fast", "Ab", "Cc"])
        ours, self.dtype = self.variant in ("auto", "fast"), rng.choice(["float32", "float64"])
        self.space = {f"p{place}": self.parameter(ours) for place in range(rng.integers(1, 6))}
        if ours and rng.random() < 0.3:
            self.space |= {"switch": bt.Choice(["on", "off"]), "child": bt.Real(1, 2, when={"switch": "on"})}
        self.numbers = [name for name, p in self.space.items() if not isinstance(p, bt.Choice) and not p.when]
        self.noisy, self.returned = ours and rng.random() < 0.2, rng.random() < 0.3
        self.count = 2 if ours and not self.noisy and rng.random() < 0.2 else 1
        self.sign, self.scale = rng.choice([-1, 1]), 10.0 ** rng.integers(-12, 19)
        self.inside = bt.minimize(lambda p: 0, self.space, 1, variant="Aa", seed=seed, dtype=self.dtype).x
        self.weights = {name: rng.normal() / self.width(name) for name in self.numbers}
        self.kind = rng.choice(["none", "linear", "equality", "nonlinear", "strict"]) if self.numbers else "none"
        self.limit = self.row(self.inside) + 0.05 * (self.kind != "equality")

    def parameter(self, ours):
        rng, scale = self.rng, 10.0 ** self.rng.integers(-12, 19)
        low = rng.uniform(-1, 1) * scale
        return [
            bt.Real(low, low + scale),
            bt.Real(scale, scale * 10.0 ** rng.integers(1, 6), log=True),
            bt.Real(0.1, 0.9, step=0.05),
            bt.Integer(-3, rng.integers(0, 50)),
            bt.Integer(1, 3000, log=True),
            bt.Real(0.3, 0.3),
            bt.Choice(["1", None, 2.5] if ours else ["1", None]),
        ][rng.choice(7, p=[0.3, 0.2, 0.1, 0.15, 0.1, 0.05, 0.1])]

    def width(self, name):
        return self.space[name].high - self.space[name].low or 1

    def unit(self, p):
        return np.array([(float(p[name]) - self.space[name].low) / self.width(name) for name in self.numbers])

    def row(self, p):
        return sum(weight * float(p[name]) for name, weight in self.weights.items())

    def values(self, p):
        extra = p.get("child", 0) + sum(value is None for value in p.values())
        found = [self.sign * self.scale * (np.square(self.unit(p) - at).sum() + extra) for at in (0.3, 0.8)]
        return np.array(found) if self.count > 1 else found[0]

    def returned_constraint(self, p):
        return self.unit(p).sum() - 0.6 * len(self.numbers)

    def __call__(self, p):
        assert ("child" in p) == (p.get("switch") == "on")
        for name, value in p.items():
            kind = self.space[name]
            if isinstance(kind, bt.Choice):
                assert value in kind.options
            else:
                assert kind.low <= value <= kind.high or (kind.low == kind.high == pytest.approx(value))
                assert isinstance(value, int) == isinstance(kind, bt.Integer)
        if self.kind in ("linear", "strict"):
            assert self.row(p) <= self.limit + self.blur() * (self.kind == "linear")
        assert self.kind != "equality" or abs(self.row(p) - self.limit) <= self.blur()
        value = self.values(p) + self.noisy * self.scale * 0.01 * self.rng.normal()
        return (value, [self.returned_constraint(p)]) if self.returned else value

    def blur(self):
        return 1e3 * float(np.finfo(self.dtype).eps)

    def constraints(self):
        matrix = [self.weights.get(name, 0) for name in self.space]
        return {
            "none": None,
            "linear": LinearConstraint(matrix, ub=self.limit),
            "equality": LinearConstraint(matrix, self.limit, self.limit),
            "nonlinear": NonlinearConstraint(self.row, -np.inf, self.limit),
            "strict": NonlinearConstraint(self.row, -np.inf, self.limit, keep_feasible=True),
        }[self.kind]


def single(points, place, space):
    point = {name: column[place : place + 1].tolist()[0] for name, column in points.items()}
    return {name: value for name, value in point.items() if not (space[name].when and np.isnan(value))}


@pytest.mark.filterwarnings("ignore:The objective looks noisy")
@pytest.mark.parametrize("seed", range(int(os.environ.get("BASSO_PROBLEMS", 30))))
def test_what_must_always_hold(seed, tmp_path):
    problem, path = Problem(seed), tmp_path / "run"
    options = {"variant": str(problem.variant), "dtype": str(problem.dtype), "noisy": bool(problem.noisy), "seed": seed}
    options |= {
        "maximize": bool(problem.sign < 0),
        "n_objectives": problem.count,
        "n_constraints": int(problem.returned),
    }
    options |= {"constraints": problem.constraints()}
    first = bt.minimize(problem, problem.space, 12, checkpoint=path, **options)
    if seed % 2:
        result = bt.minimize(problem, problem.space, 24, checkpoint=path, batch_size=3, **options)
    else:
        optimizer = bt.Optimizer.load(path, constraints=problem.constraints())
        optimizer.budget = 24
        while not optimizer.done and len(next(iter((x := optimizer.ask(1)).values()))):
            outcome = problem(single(x, 0, problem.space))
            optimizer.tell(x, *(outcome if problem.returned else [outcome]))
        result = optimizer.result()

    table = result.history.to_pandas()
    pd.testing.assert_frame_equal(
        table[: first.nfev].filter(problem.space), first.history.to_pandas().filter(problem.space)
    )
    assert result.nfev == 24 or result.stopped_by == "exhausted"
    best = result.x if problem.count == 1 else single(result.x, 0, problem.space)
    if not problem.noisy:
        np.testing.assert_array_equal(result.fun if problem.count == 1 else result.fun[0], problem.values(best))
        violation = max(
            problem.returned * problem.returned_constraint(best),
            (problem.kind != "none") * (problem.row(best) - problem.limit),
            0,
        )
        assert problem.count > 1 or result.constr_violation == pytest.approx(violation, abs=problem.blur())
        assert result.success == (violation <= 1e-6) or violation < problem.blur()
    (again := bt.Optimizer(problem.space, **options)).tell(pd.read_csv(io.StringIO(table.to_csv()), **EXACTLY))
    pd.testing.assert_frame_equal(again.result().history.to_pandas(), table, rtol=problem.blur(), atol=0)


@pytest.mark.filterwarnings("ignore:The objective looks noisy", "ignore:.*were told before")
@pytest.mark.parametrize("seed", range(int(os.environ.get("BASSO_PROBLEMS", 12))))
def test_what_must_hold_through_an_untidy_campaign(seed, tmp_path):
    """Batches are as large as the outputs are many, and come back rounded, failed, relabelled, revised or withdrawn."""
    rng, path = np.random.default_rng(seed), tmp_path / "run"
    kind, variant = rng.choice(["n_objectives", "n_residuals", "n_constraints"]), str(rng.choice(["auto", "fast"]))
    shares = {f"s{place}": bt.Real(0, 100) for place in range(3)}
    space = shares | {"switch": bt.Choice([None, "on", "off"]), "child": bt.Real(1, 2, when={"switch": ["on", "off"]})}
    constraints = [LinearConstraint([1, 1, 1, 0, 0], 100, 100)]
    if rng.random() < 0.3:
        constraints.append({"type": "ineq", "fun": lambda p: not (p["switch"] == "off" and p["child"] > 1.5)})
    options = {kind: 2, "noisy": bool(rng.random() < 0.25), "constraints": constraints, "seed": seed}
    options |= {"sigma0": 5.0} if rng.random() < 0.3 else {}
    options |= {"patience": 50} if kind != "n_objectives" and rng.random() < 0.3 else {}
    optimizer, expected = bt.Optimizer(space, variant, **options), []

    def outputs(table):
        return {"cost": (table.s0 - 30).to_numpy() / 50, "mass": (table.s1 / 50 - table.child.fillna(0)).to_numpy()}

    for turn in range(7):
        request = {"fixed": {"s2": 12.5}} if rng.random() < 0.2 else {}
        sheet = pd.DataFrame(optimizer.ask(2, **request)).astype({"switch": object})
        sheet["switch"] = sheet.switch.where(sheet.switch.notna(), None)
        assert len(constraints) == 1 or not ((sheet.switch == "off") & (sheet.child > 1.5)).any()
        sheet = sheet.astype(dict.fromkeys(shares, rng.choice(["float32", "float64"]))).astype(
            dict.fromkeys(shares, float)
        )
        found = outputs(sheet)
        found["cost"] = np.where(rng.random(2) < 0.15, np.nan, found["cost"])
        labelled = pd.DataFrame(found)[["cost", "mass"][:: rng.choice([1, -1]) if turn else 1]]
        given = labelled if not turn or rng.random() < 0.5 else tuple(found.values())
        optimizer.tell(sheet[rng.permutation(list(space))], *[sheet.s0] * (kind == "n_constraints"), given)
        expected += np.column_stack([sheet.child, *found.values()]).tolist()
        if (action := rng.choice(["nothing", "reload", "revise", "withdraw"])) == "reload":
            optimizer.save(path)
            optimizer = bt.Optimizer.load(path, constraints=constraints)
        elif action == "revise":
            narrow = space | {"switch": bt.Choice([None, "on"]), "child": bt.Real(1, 2, when={"switch": "on"})}
            optimizer = optimizer.revised(narrow).revised(space)
        elif action == "withdraw":
            optimizer.withdraw(sheet[:1])

    history = optimizer.result().history
    told = {"n_objectives": history.y, "n_residuals": history.residuals, "n_constraints": history.constraints}[kind]
    np.testing.assert_allclose(np.column_stack([history.x["child"], told]), expected)
    counted = np.ones(14, bool) if history.withdrawn is None else ~history.withdrawn
    assert history.outside is None and optimizer.result().nfev == counted.sum()
    holds = (told <= 1e-6).all(1) if kind == "n_constraints" else True
    assert history.feasible.tolist() == (counted & holds).tolist()

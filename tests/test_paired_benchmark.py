"""`python -m benchmarks.paired`, by which a contributor judges a change."""

import numpy as np
import pytest

from benchmarks.paired import scoring
from benchmarks.paired.problems import JOBS, instances
from benchmarks.paired.running import run


def test_a_gain_equals_a_count_by_hand():
    quick = scoring.Curve(np.array([0.01, 0.1]), np.array([9.0, 1.0]))
    slow = scoring.Curve(np.array([0.01, 0.4]), np.array([9.0, 1.0]))
    # Five of the six targets are 1, which takes four times as long, and both have the sixth at once.
    assert scoring.log_gain(quick, slow) == pytest.approx(5 / 6 * np.log(4)) == -scoring.log_gain(slow, quick)
    assert scoring.summary(np.log([1, 4])) == pytest.approx((2, 2 * np.log(2)))


def test_data_profiles_hold_all_solvers_to_the_same_targets():
    quick = scoring.Curve(np.array([0.01, 0.1]), np.array([100.0, 0.0]))
    slow = scoring.Curve(np.array([0.01, 0.4]), np.array([100.0, 0.5]))
    stuck = scoring.Curve(np.array([0.01]), np.array([100.0]))
    found = scoring.data_profiles({"quick": [quick], "slow": [slow], "stuck": [stuck]}, np.array([0.2, 1]))
    assert np.array(list(found.values())).tolist() == [[1, 1], [0, 0.4], [0, 0]]


def test_a_larger_size_keeps_the_problems_of_a_smaller_one():
    for job in JOBS:
        assert set(instances(job, 3, 2)) < set(instances(job, 3, 4))


@pytest.mark.slow
def test_a_peer_and_a_variant_meet_the_same_problems_and_are_not_run_twice(tmp_path, monkeypatch):
    monkeypatch.setenv("BENCHMARK_PROCESSES", "1")
    monkeypatch.setitem(JOBS, "fits", JOBS["fits"][:1])
    ours, theirs = (run(solver, "fits", 1, 2, tmp_path) for solver in ("auto", "random"))
    starts = [[scoring.Curve.read(folder).values[0] for folder in folders] for folders in (ours, theirs)]
    assert starts[0] == pytest.approx(starts[1]) and (scoring.log_gains(ours, theirs) > np.log(2)).all()
    monkeypatch.setattr("basso_torch.sweep", None)
    assert run("auto", "fits", 1, 2, tmp_path) == ours

"""The rule of turns, on scripted moves."""

import numpy as np
import pytest

from basso_torch.auto.parameters import LEAST_SHARE
from basso_torch.auto.scheduler import Report, Scheduler

RUN, PATIENCE = np.zeros(1, np.int64), 3.0


@np.errstate(all="ignore")
def play(*scripts, turns=4000, first=0.0, deficit=0.0, scale=1.0, persistence=0.0):
    """Return who played each turn. A script is a report's fields, or makes them from the turn."""
    schedule = Scheduler(1, len(scripts), PATIENCE, persistence=persistence)
    able, played = np.ones((1, len(scripts)), bool), []
    schedule.reset(RUN, np.broadcast_to(first, able.shape))
    for turn in range(turns):
        played.append(move := schedule.standing(RUN, able & ~schedule.retired)[1].argmax())
        fields = {"gain": 0.0, "cost": 0.01} | (scripts[move](turn) if callable(scripts[move]) else scripts[move])
        gain, cost = np.array([fields.pop("gain") * fields["cost"] * scale]), np.array([fields.pop("cost")])
        lag = np.full(1, fields.pop("lag", 0.0))
        report = Report(gain * fields.pop("boast", 1), cost, fields.pop("predicted", 0.0) * scale, **fields)
        schedule.account(RUN, move, gain, lag, np.ones(1), cost, report)
        if schedule.review(RUN, np.ones(1) * scale, gain, np.full(1, deficit * scale), able & ~schedule.retired)[1][0]:
            break
    return np.array(played)


@pytest.mark.slow
def test_a_share_is_of_evaluations_and_not_of_turns():
    played = play({"gain": 2}, {"gain": 1, "cost": 0.05})
    assert np.average(played, weights=1 + 4 * played) == pytest.approx(1 / 4, rel=0.2)


@pytest.mark.slow
def test_shares_follow_the_squares_of_the_rates():
    """They are a little lower, since a rate fades while its move waits."""
    played = play({"gain": 4}, {"gain": 1})
    assert (played == 1).mean() == pytest.approx(1 / 16, rel=0.2)


@pytest.mark.slow
def test_a_move_that_gains_nothing_gets_ever_less_and_is_noticed_when_it_begins_to():
    played = play({"gain": 1}, lambda turn: {"gain": 10 * (turn > 6000)}, turns=8000)
    assert 0 < played[4000:6000].mean() < played[:2000].mean() <= LEAST_SHARE and played[6500:].mean() > 0.95


@pytest.mark.slow
def test_a_move_that_gained_only_at_the_start_soon_loses_its_turns():
    """The leader's gains halve in every gradient, as they do when a search converges."""
    played = play(lambda turn: {"gain": 0.5 ** (turn / 100)}, lambda turn: {"gain": 5 * (turn < 10), "cost": 0.1})
    assert played[10:600].sum() <= 15


@pytest.mark.slow
def test_a_claim_wins_a_trial_of_bounded_cost():
    played = play({"gain": 1}, {"predicted": np.inf}, turns=6000)
    assert played[:300].mean() > 0.9 and played[3000:].mean() < 0.1


def test_a_reported_gain_counts_for_nothing():
    assert (play({"gain": 2}, {"gain": 1, "boast": 1e6}, turns=500) == play({"gain": 2}, {"gain": 1}, turns=500)).all()


def test_first_turns_wait_and_the_scale_of_values_does_not_matter():
    plain, scaled = (play({"gain": 1}, {"gain": 2}, first=[0, 2], turns=500, scale=scale) for scale in (1, 2.0**-90))
    assert plain.argmax() == pytest.approx(200, abs=1) and (plain == scaled).all()


@pytest.mark.parametrize("gone", ["retired", "converged"])
def test_a_move_that_left_with_a_high_rate_does_not_upset_the_others(gone):
    played = play({"gain": 1e9, gone: True}, {"cost": 0.1}, {"cost": 0.1}, first=[0, 0, 1], turns=30)
    assert (played == 0).sum() == 1 and (played == 2).sum() > 5


def test_a_converged_move_rests_until_another_gains():
    played = play({"converged": True}, lambda turn: {"gain": turn >= 100}, turns=250)
    assert (played[:100] == 0).sum() == 1 and (played[100:] == 0).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "deficit", "gradients"),
    [({}, 0, PATIENCE), ({"gain": 1}, 100, PATIENCE), ({"gain": 1}, 1, 40), ({"converged": True}, 0, 0.01)],
    ids=["stalled", "too far behind", "catching up", "converged"],
)
def test_when_a_search_ends(script, deficit, gradients):
    assert len(play(script, deficit=deficit)) / 100 == pytest.approx(gradients, abs=0.02)


def test_a_claim_keeps_a_stalled_search_alive_only_for_a_while():
    assert PATIENCE < len(play({"predicted": 1.0})) / 100 < 3 * PATIENCE


def test_a_claim_that_would_not_close_its_lag_wins_no_trial():
    near, far = (play({"gain": 1}, {"predicted": 4.0, "lag": lag}, turns=200).mean() for lag in (1, 200))
    assert near > 0.9 and far < 0.1


@pytest.mark.parametrize(("deficit", "gradients"), [(0, 30), (1, 20 + PATIENCE)])
def test_the_leading_search_waits_in_proportion_to_its_descent(deficit, gradients):
    played = play(lambda turn: {"gain": turn < 200, "cost": 0.1}, deficit=deficit, persistence=0.5)
    assert len(played) / 10 == pytest.approx(gradients, abs=0.2)

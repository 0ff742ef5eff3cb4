"""The rule of turns, on scripted moves."""

import numpy as np
import pytest

from basso_torch.strategies.zoom.schedule import HOPEFUL, LEAST_SHARE, MOST_TRUST, Report, Schedule

RUN, PATIENCE = np.zeros(1, np.int64), 3.0


@np.errstate(all="ignore")
def play(*scripts, turns=4000, first=0.0, deficit=0.0, scale=1.0):
    """Return who played each turn. A script is a report's fields, or makes them from the turn."""
    schedule, able, played = Schedule(1, len(scripts), PATIENCE), np.ones((1, len(scripts)), bool), []
    schedule.reset(RUN, np.broadcast_to(first, able.shape))
    for turn in range(turns):
        played.append(move := schedule.choose(RUN, able & ~schedule.retired)[0])
        fields = {"gain": 0.0, "cost": 0.01} | (scripts[move](turn) if callable(scripts[move]) else scripts[move])
        gain, cost = np.array([fields.pop("gain") * fields["cost"] * scale]), np.array([fields.pop("cost")])
        schedule.account(RUN, move, Report(gain, cost, fields.pop("predicted", 0.0) * scale, **fields))
        if schedule.review(RUN, np.ones(1) * scale, gain, np.full(1, deficit * scale), able & ~schedule.retired)[1][0]:
            break
    return np.array(played)


def test_a_share_is_of_evaluations_and_not_of_turns():
    played = play({"gain": 2}, {"gain": 1, "cost": 0.05})
    assert np.average(played, weights=1 + 4 * played) == pytest.approx(1 / 4, rel=0.2)


def test_shares_follow_the_squares_of_the_rates():
    """They are a little lower, since a rate fades while its move waits."""
    played = play({"gain": 4}, {"gain": 1})
    assert (played == 1).mean() == pytest.approx(1 / 16, rel=0.2)


def test_a_move_that_gains_nothing_keeps_the_least_share_and_is_noticed_when_it_begins_to():
    played = play({"gain": 1}, lambda turn: {"gain": 10 * (turn > 2000)})
    assert (played[:2000] == 1).mean() == pytest.approx(LEAST_SHARE, rel=0.2) and (played[2500:] == 1).mean() > 0.95


def test_a_move_that_gained_only_at_the_start_soon_loses_its_turns():
    """The leader's gains halve in every gradient, as they do when a search converges."""
    played = play(lambda turn: {"gain": 0.5 ** (turn / 100)}, lambda turn: {"gain": 5 * (turn < 10), "cost": 0.1})
    assert played[10:600].sum() <= 15


def test_a_prediction_counts_by_its_chance_and_has_a_limit():
    played = play({"gain": 1}, {"predicted": np.inf, "chance": 0.1 / MOST_TRUST**2})
    assert (played == 1).mean() == pytest.approx(0.1, rel=0.15)


def test_first_turns_wait_and_the_scale_of_values_does_not_matter():
    plain, scaled = (play({"gain": 1}, {"gain": 2}, first=[0, 2], turns=500, scale=scale) for scale in (1, 2.0**-90))
    assert plain.argmax() == pytest.approx(200, abs=1) and (plain == scaled).all()


def test_a_retired_move_with_a_high_rate_does_not_upset_the_others():
    played = play({"gain": 1e9, "retired": True}, {"cost": 0.1}, {"cost": 0.1}, first=[0, 0, 1], turns=30)
    assert (played == 0).sum() == 1 and (played == 2).sum() > 5


def test_a_converged_move_rests_until_another_gains():
    played = play({"converged": True}, lambda turn: {"gain": turn >= 100}, turns=250)
    assert (played[:100] == 0).sum() == 1 and (played[100:] == 0).any()


@pytest.mark.parametrize(
    ("script", "deficit", "gradients"),
    [
        ({}, 0, PATIENCE),
        ({"predicted": 1.0}, 0, HOPEFUL * PATIENCE),
        ({"gain": 1}, 100, PATIENCE),
        ({"gain": 1}, 1, 40),
        ({"converged": True}, 0, 0.01),
    ],
    ids=["stalled", "hopeful", "too far behind", "catching up", "converged"],
)
def test_when_a_search_ends(script, deficit, gradients):
    assert len(play(script, deficit=deficit)) / 100 == pytest.approx(gradients, abs=0.02)

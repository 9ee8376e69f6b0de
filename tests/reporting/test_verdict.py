import math

import pytest

from inp_lightning.reporting.training.history import Closeup, RoundRecord
from inp_lightning.reporting.training.verdict import can_trust, skill_by_output


def judged(evidence, floor, estimates):
    """Two outputs with 0.6 of the blind error."""
    row = {"mae": 6.0, "blind_mae": 10.0, "noise_floor": floor, "scenarios": 20, "coverage_90": 0.9}
    by_output = {name: [value] * 2 for name, value in row.items()} | estimates
    row = {f"{'test' if evidence == 'test' else 'val'}_{name}": value for name, value in row.items()}
    row |= {"error_left": 0.104, "failed_runs": 0}
    return RoundRecord({}, row, evidence, [], [], [], [], []), Closeup(by_output, [], [])


@pytest.mark.parametrize(
    ("evidence", "floor", "estimates", "skills"),
    [
        ("cross_validation", math.nan, {"error_left": [0.1, 0.2]}, [0.9, 0.8]),
        ("cross_validation", math.nan, {"error_left": [0.1, math.nan]}, [0.9, 0.4]),
        ("cross_validation", math.nan, {}, [0.4, 0.4]),
        ("test", 2.0, {"error_left": [0.1, 0.2]}, [0.5, 0.5]),
    ],
)
def test_each_output_is_judged_on_the_same_evidence_as_the_whole(evidence, floor, estimates, skills):
    entry, closeup = judged(evidence, floor, estimates)
    assert skill_by_output(entry, closeup) == pytest.approx(skills)
    reasons = " ".join(can_trust(entry, closeup, ["a", "b"]).reasons)
    assert ("does poorly" in reasons) == (min(skills) < 0.5)


def test_a_near_miss_is_not_rounded_up_to_the_mark():
    assert "only 89%" in " ".join(can_trust(*judged("cross_validation", math.nan, {}), ["a", "b"]).reasons)


@pytest.mark.parametrize(
    ("evidence", "figures", "headline"),
    [
        ("cross_validation", {"shows_noise": 1}, "Yes, within the trained ranges"),
        ("cross_validation", {"shows_noise": 0}, "Its curves, but it cannot tell about its intervals"),
        ("test", {"shows_noise": 0}, "Yes, within the trained ranges"),
        ("test", {"coverage_90": 0.8}, "Its curves, but not its intervals"),
        ("test", {"difference_coverage_90": 0.6}, "Its curves, but not its differences"),
    ],
)
def test_yes_needs_evidence_for_the_intervals_too(evidence, figures, headline):
    entry, closeup = judged(evidence, 5.9, {})
    entry.row.update({f"{'test' if evidence == 'test' else 'val'}_{name}": x for name, x in figures.items()})
    assert can_trust(entry, closeup, ["a", "b"]).headline == headline

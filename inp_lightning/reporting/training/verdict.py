"""Plain answers to "can I trust this surrogate?" and "would more runs help?", by the rules in docs/reports.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inp_lightning.reporting.metrics import ACTIVE_LEVEL, relative_errors
from inp_lightning.reporting.training.history import Closeup, RoundRecord
from inp_lightning.reporting.wording import counted, number, percent

NEAR_FLOOR = 1.25
GOOD_SKILL, POOR_SKILL = 0.9, 0.5
LEAST_COVERAGE, MOST_COVERAGE, POOR_COVERAGE = 0.85, 0.95, 0.6
LEAST_COVERAGE_OF_DIFFERENCES = 0.75  # a few dozen pairs measure it only roughly
FEWEST_SCENARIOS = 5
REAL_GAIN = 0.1
MOST_NAMED = 3

Errors = tuple[float, float, float]
"""The MAE, that of ignoring the parameters, and the noise floor."""


@dataclass(frozen=True)
class Answer:
    tone: str
    """ "good", "caution", "bad" or "neutral"."""
    headline: str
    reasons: list[str]


def skill(mae: float, blind_mae: float, noise_floor: float) -> float:
    """The share of a blind guess's avoidable error that is gone. NaN where next to none is avoidable."""
    floor = 0.0 if math.isnan(noise_floor) else noise_floor
    return min((blind_mae - mae) / (blind_mae - floor), 1.0) if blind_mae > NEAR_FLOOR * floor else math.nan


def can_trust(entry: RoundRecord, closeup: Closeup, outputs: Sequence[str]) -> Answer:
    if entry.judged_on is None:
        reason = "Every scenario so far was trained on, so nothing shows the error on a new one."
        return Answer("caution", "Unknown: it has not been tested", [reason])
    mae, blind, floor = (entry.metric(name) for name in ("mae", "blind_mae", "noise_floor"))
    if not math.isfinite(mae):
        return Answer(
            "bad", "No", ["Its predictions are not finite. Try another model or a lower learning rate."]
        )
    count, relative = int(entry.metric("scenarios")), _on_own_scales(entry, closeup)
    active = entry.metric("active_coverage_90")
    coverage = np.fmin(entry.metric("coverage_90"), active)
    days = f" on days that average {ACTIVE_LEVEL} or more" if coverage == active else ""
    reasons = [
        f"On {counted(count, 'scenario')} it had not trained on, its mean absolute error (MAE) is {number(mae)}. "
        f"Ignoring the parameters gives {number(blind)}"
        + (f", and a perfect surrogate would give about {number(floor)}." if floor >= 0 else "."),
        f"Its 90% intervals held {percent(coverage)} of the simulated values{days}.",
    ]
    if math.isfinite(of_differences := entry.metric("difference_coverage_90")):
        reasons.append(
            "Those of the difference between runs of neighbouring scenarios, in an output's sum and peak, held "
            f"{percent(of_differences)}."
        )
    if math.isfinite(left := entry.row.get("error_left", math.nan)):
        reasons.append(
            f"By its own estimate, {percent(left)} of the avoidable error is left. That is the part of the error of "
            "ignoring the parameters that a perfect surrogate would remove."
        )
    if not _is_accurate(*relative, POOR_SKILL):
        return Answer("bad", "No: its error is still large", reasons)
    doubts = {}
    if not _is_accurate(*relative, GOOD_SKILL):
        removed = min(skill(*relative), GOOD_SKILL - 0.01)  # never rounded up to the mark that it missed
        doubts["For rough shapes only"] = f"It removes only {percent(removed)} of the avoidable error."
    if coverage < LEAST_COVERAGE:
        doubts["Its curves, but not its intervals"] = "They are too narrow, and understate what may happen."
    elif entry.judged_on == "cross_validation" and entry.metric("shows_noise") == 0:
        doubts["Its curves, but it cannot tell about its intervals"] = (
            "These runs show no noise, so an interval is only a guess at the surrogate's own error, fitted to the very "
            "scenarios that judge it. New ones may fall inside more or less often. Check on a few further runs."
        )
    elif coverage > MOST_COVERAGE and entry.judged_on != "cross_validation":
        reasons.append("Its intervals are wider than they need be.")
    if of_differences < LEAST_COVERAGE_OF_DIFFERENCES:
        doubts["Its curves, but not its differences"] = (
            "Differences between scenarios are less sure than they claim."
        )
    if weak := _weak_outputs(entry, closeup, outputs):
        more = f" and {len(weak) - MOST_NAMED} more" if len(weak) > MOST_NAMED else ""
        doubts["For some outputs only"] = f"It does poorly on {', '.join(weak[:MOST_NAMED])}{more}."
    if count < FEWEST_SCENARIOS:
        doubts["Probably, on thin evidence"] = "So few scenarios can miss a region where it fails."
    if failed := entry.row["failed_runs"]:
        doubts["Where the simulator works"] = f"{counted(failed, 'run')} failed, and it is untested there."
    if doubts:
        return Answer("caution", next(iter(doubts)), [*reasons, *doubts.values()])
    return Answer("good", "Yes, within the trained ranges", reasons)


def would_more_help(entries: Sequence[RoundRecord]) -> Answer:
    judged = [entry for entry in entries if math.isfinite(entry.metric("mae"))]
    if not judged:
        return Answer("neutral", "Yes, to measure its error", ["The next scenarios will also test it."])
    last = judged[-1]
    if math.isfinite(last.row.get("error_left", math.nan)):
        return _forecast(last)
    # A history from before outputs were judged on their own scales has only the plain figures.
    prefix = "relative_" if all(math.isfinite(entry.metric("relative_mae")) for entry in judged) else ""
    mae, floor = last.metric(f"{prefix}mae"), last.metric(f"{prefix}noise_floor")
    if mae <= NEAR_FLOOR * floor:
        reason = _mostly_noise(mae, floor)
        is_sure = last.metric("scenarios") >= FEWEST_SCENARIOS
        return Answer(
            "neutral", "Little: it is near the noise floor" if is_sure else "Perhaps little", [reason]
        )
    room = (
        "With one run a scenario, the noise floor is unknown. Two or more replicates would show it."
        if math.isnan(floor)
        else f"At most {percent(1 - floor / mae)} of the error can still go. The rest is the simulator's noise."
    )
    if len(judged) == 1:
        return Answer("neutral", "Possibly", [room, "One measurement shows no trend."])
    # A third of the data back, so that one unlucky round is not taken for a plateau.
    back = [entry for entry in judged if entry.row["scenarios"] <= last.row["scenarios"] * 2 / 3]
    earlier = back[-1] if back else judged[0]
    trend = (
        f"From {earlier.row['scenarios']:,} to {last.row['scenarios']:,} scenarios, the MAE went from "
        f"{number(earlier.metric('mae'))} to {number(last.metric('mae'))}."
    )
    if last.judged_on == "holdout":
        trend += " Each round is judged on other scenarios, so this trend is rough."
    if mae < (1 - REAL_GAIN) * earlier.metric(f"{prefix}mae"):
        return Answer("neutral", "Likely: the error has been falling", [trend, room])
    if not back or last.judged_on == "holdout":
        return Answer("neutral", "Possibly, but no gain shows yet", [trend, room])
    advice = "Longer training or another model may do more than further runs."
    return Answer("neutral", "Doubtful: the error has stopped falling", [trend, room, advice])


def _forecast(last: RoundRecord) -> Answer:
    now, later = last.row["error_left"], last.row["error_left_at_twice_the_runs"]
    runs = last.row["simulations"]
    mae = last.metric("relative_mae")
    floor = last.metric("relative_noise_floor")
    reasons = [
        f"With {counted(runs, 'run')}, an estimated {percent(now)} of the avoidable error is left. With "
        f"{2 * runs:,}, expect about {percent(later)}."
    ]
    if mae <= NEAR_FLOOR * floor:
        reasons.append(_mostly_noise(mae, floor))
        return Answer("neutral", "Little: it is near the noise floor", reasons)
    return Answer(
        "neutral", f"Twice the runs would leave about {percent(later)}, down from {percent(now)}", reasons
    )


def _mostly_noise(mae: float, floor: float) -> str:
    return (
        f"The simulator's own randomness makes up {percent(min(floor / mae, 1) if mae else 1)} of a typical "
        "output's error, and no number of runs removes that part."
    )


def skill_by_output(entry: RoundRecord, closeup: Closeup) -> list[float]:
    return [skill(*errors) for errors in _errors_by_output(entry, closeup)]


def _on_own_scales(entry: RoundRecord, closeup: Closeup) -> Errors:
    """With each output that varies counting alike."""
    mae, floor = relative_errors(closeup.by_output).values()
    errors = _or_estimated(entry, (mae, 1.0, floor), entry.row.get("error_left", math.nan))
    return (0.0, 1.0, 0.0) if math.isnan(errors[0]) else errors  # NaN where nothing varies


def _errors_by_output(entry: RoundRecord, closeup: Closeup) -> list[Errors]:
    measured = list(
        zip(*(closeup.by_output.get(name, ()) for name in ("mae", "blind_mae", "noise_floor")), strict=True)
    )
    estimates = closeup.by_output.get("error_left", [math.nan] * len(measured))
    return [_or_estimated(entry, errors, left) for errors, left in zip(measured, estimates, strict=True)]


def _or_estimated(entry: RoundRecord, measured: Errors, left: float) -> Errors:
    """Runs without replicates show no floor, and fold models err more than the surrogate. Its own estimate allows
    for both, so it stands in where the evidence is cross-validation or has no floor.
    """
    mae, _, floor = measured
    is_weak_evidence = entry.judged_on == "cross_validation" or math.isnan(floor)
    is_near_floor = mae <= NEAR_FLOOR * floor
    return (left, 1.0, 0.0) if math.isfinite(left) and is_weak_evidence and not is_near_floor else measured


def _is_accurate(mae: float, blind_mae: float, noise_floor: float, least_skill: float) -> bool:
    return mae <= NEAR_FLOOR * noise_floor or skill(mae, blind_mae, noise_floor) >= least_skill


def _weak_outputs(entry: RoundRecord, closeup: Closeup, outputs: Sequence[str]) -> list[str]:
    """The overall MAE hides outputs of small scale, so each is also judged alone. Constants are exempt."""
    columns = (
        _errors_by_output(entry, closeup),
        closeup.by_output["blind_mae"],
        closeup.by_output["coverage_90"],
    )
    return [
        name
        for name, errors, blind, coverage in zip(outputs, *columns, strict=True)
        if len(outputs) > 1
        and blind > 0
        and (coverage < POOR_COVERAGE or not _is_accurate(*errors, POOR_SKILL))
    ]

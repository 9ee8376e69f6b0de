"""Parameters that behave like dates, for which the report suggests an input in time."""

import numpy as np

from inp_lightning.data.inputs import timed_inputs
from inp_lightning.surrogates.base import Surrogate

SCENARIOS, FEWEST_DAYS = 16, 10
PLACES, REACH = (0.25, 0.75), 0.2  # in a parameter's range: where it is moved, and how far each way
LEAST_SPAN = 0.05  # of the horizon
ONSET_SHARE, LEAST_EFFECT, LEVEL_CUSHION = 0.5, 0.02, 0.05
# The onset against the days that the parameter moved over, as shares of the horizon.
EARLIEST, LATEST = -0.08, 0.07


def date_like(surrogate: Surrogate) -> list[str]:
    """Those whose range lies among the days, and whose effect sets in at about their own value."""
    problem, space = surrogate.problem, surrogate.problem.space
    days, values = np.array(problem.days, dtype=float), space.design(SCENARIOS, seed=0)
    if len(days) < FEWEST_DAYS:
        return []
    declared = {index for each in timed_inputs(space, problem.inputs) for index in each.parameters}
    horizon, found = np.ptp(days), []
    for index, parameter in enumerate(space):
        low, high = parameter.bounds
        is_among_days = days[0] - 1 <= low and high <= days[-1] and high - low >= LEAST_SPAN * horizon
        if index in declared or parameter.choices or not is_among_days:
            continue
        spans = [low + (high - low) * (place + np.array([-REACH, REACH])) for place in PLACES]
        onsets = [_onset(surrogate, values, index, span) for span in spans]
        if 0 < onsets[0] < onsets[1] and all(
            first + EARLIEST * horizon <= days[onset] <= last + LATEST * horizon
            for (first, last), onset in zip(spans, onsets, strict=True)
        ):
            found.append(parameter.name)
    return found


def _onset(surrogate: Surrogate, values: np.ndarray, index: int, span: np.ndarray) -> int:
    """The first day on which a move over the `span` has half of its greatest relative effect, or 0 with none."""
    before, after = (
        surrogate.predict_mean(np.where(np.arange(values.shape[1]) == index, end, values)) for end in span
    )
    level = np.abs(before) + np.abs(after)
    effects = (np.abs(after - before) / (level + LEVEL_CUSHION * level.mean((0, 1)) + 1e-30)).mean((0, 2))
    return int(np.argmax(effects > ONSET_SHARE * effects.max())) if effects.max() > LEAST_EFFECT else 0

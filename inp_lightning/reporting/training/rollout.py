"""The stack's hidden-state dynamics, small enough to live in a page, where a reader can draw any input's course.

`templates/rollout.js` is the counterpart of `LatentStateDecoder.roll`.
"""

from typing import Any

import numpy as np
import torch

from inp_lightning.data.inputs import on_days
from inp_lightning.nn.compiled.lanes import LARGEST_EXPONENT
from inp_lightning.nn.compiled.latent_state_kernel import LEVEL_CEILING, LEVEL_SCALE, LOG_GAIN
from inp_lightning.reporting.training.emulator import BAND_DRAWS, CHECKS, encoded, output_facts
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.stack.components.ensemble import EVERYONE
from inp_lightning.surrogates.stack.components.latent_state.component import LatentState
from inp_lightning.surrogates.stack.components.latent_state.decoder import PRODUCTS, WIDTH
from inp_lightning.surrogates.stack.model import NP


def build_rollout(surrogate: Surrogate) -> dict[str, Any] | None:
    """What the page needs, with its `error` against the whole surrogate. None where it cannot follow every input."""
    if not isinstance(surrogate, NP) or not surrogate.view.is_causal or not surrogate.view.trusted.all():
        return None
    weighted = zip(surrogate.parts, surrogate.weights.sum(1).tolist(), strict=True)
    trained = {each: weight for each, weight in weighted if isinstance(each, LatentState) and each.is_trained}
    # Of equals the last, which has also learnt from any other sources.
    part = max(reversed(trained), key=trained.__getitem__, default=None)
    if part is None or not part.decoder.grid.is_identity:
        return None
    problem, space, view, decoder = surrogate.problem, surrogate.problem.space, surrogate.view, part.decoder
    values = space.design(CHECKS, seed=2)
    exact, courses = surrogate.predict_mean(values), on_days(view.inputs, values, problem.days)
    low, high = np.quantile(surrogate.predict(values, BAND_DRAWS).draws, (0.05, 0.95), axis=1)
    rooted = decoder.non_negative.cpu().numpy()
    roots = [np.where(rooted, np.sqrt(np.abs(each)), each) for each in (low, exact, high)]
    middle = on_days(view.inputs, space.from_unit(np.full((1, len(space)), 0.5)), problem.days)[0]
    hidden = {index for each in view.inputs for index in each.parameters}
    weights = {name: each.detach().cpu().numpy() for name, each in decoder.state_dict().items()}
    # The features that stand for other sources are 0 in the target.
    weights["from_static"] = np.delete(weights["from_static"], np.s_[space.feature_count : -1], axis=1)
    return {
        "parameters": [each | {"hidden": index in hidden} for index, each in enumerate(space.to_json())],
        "days": [float(day) for day in problem.days],
        "outputs": output_facts(
            problem.outputs, median_of_members(surrogate, part, values), exact, low, high
        ),
        "inputs": [
            {
                "name": each.name,
                "low": float(courses[..., index].min()),
                "high": float(courses[..., index].max()),
                "centre": float(view.centre[index]),
                "size": float(view.size[index]),
                "course": middle[:, index].tolist(),
                "changes": space.schedules.get(each.name, [[]])[0],
            }
            for index, each in enumerate(view.inputs)
        ],
        "rollout": {
            "members": len(decoder.first),
            "sizes": [*decoder.sizes, WIDTH, PRODUCTS],
            "constants": [decoder.step_size, LOG_GAIN, LEVEL_SCALE, LEVEL_CEILING, LARGEST_EXPONENT],
            "arrays": encoded(
                **weights,
                unit=part.units.size.cpu().numpy(),
                centre=part.units.centre.cpu().numpy(),
                below=np.median(roots[1] - roots[0], axis=0).clip(0),
                above=np.median(roots[2] - roots[1], axis=0).clip(0),
            ),
        },
    }


def median_of_members(surrogate: NP, part: LatentState, values: np.ndarray) -> np.ndarray:
    """The (scenario, day, output) curves that the page draws."""
    with surrogate.predicting():
        paths = part.paths(part.embed(surrogate.view(surrogate.inputs(values))), EVERYONE)
        return torch.quantile(part.units.unscaled(paths), 0.5, dim=0).cpu().numpy()

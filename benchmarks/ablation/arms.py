"""The ways to take one part out of the stack. Each is a patch, under which a trained stack ends its round again."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from inp_lightning.surrogates.stack import fitted, judging, model, weights
from inp_lightning.surrogates.stack.components import ensemble
from inp_lightning.surrogates.stack.components.causal_process import CausalProcess
from inp_lightning.surrogates.stack.uncertainty import (
    epistemic,
    intervals,
    noise,
    predictive,
    residual_bootstrap,
    residuals,
)

Arm = Callable[[model.NP], AbstractContextManager[Any]]
VAST = 1e9


def setting(owner: Any, **values: Any) -> Arm:
    return lambda stack: patch.multiple(owner, **values)


def altered(owner: Any, name: str, change: Callable[[Any], Any]) -> Arm:
    """What a function returns goes through `change`."""
    function = getattr(owner, name)
    return setting(owner, **{name: lambda *arguments: change(function(*arguments))})


def without(name: str) -> Arm:
    def arm(stack: model.NP) -> AbstractContextManager[Any]:
        names = list(stack.components)
        others = [index for index in stack.active if names[index] != name]
        return patch.object(stack, "active", others or stack.active)

    return arm


def one_size(name: str) -> Arm:
    """The mean size of each output, whatever the scenario and the day."""

    def arm(stack: model.NP) -> AbstractContextManager[Any]:
        network = getattr(stack.predictive, name).size
        return patch.object(
            network, "forward", lambda _, curves, fold=None: network.typical.expand_as(curves)
        )

    return arm


def _best_only(by_fold: Tensor) -> Tensor:
    return torch.zeros_like(by_fold).scatter(1, by_fold.argmax(1, keepdim=True), 1.0)


def _never_dying(drawn: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return drawn[0], torch.zeros_like(drawn[1])


def _other_seed(stack: model.NP) -> AbstractContextManager[Any]:
    usual = stack.predicting
    return patch.object(stack, "predicting", lambda seed=0, **more: usual(seed + 1, **more))


WHOLE = "nothing"
CONTROLS: dict[str, Arm] = {
    WHOLE: lambda stack: nullcontext(),
    "nothing, with other random numbers": _other_seed,
}
MEMBERS: dict[str, Arm] = {
    "the members' geometric median, for their mean": setting(ensemble, MEDIAN_STEPS=0),
    "the fading of members that fit badly": setting(ensemble, MISFIT_POWER=0),
}
"""These change a component's own curves."""
ARMS: dict[str, Arm] = {
    **CONTROLS,
    **{
        f"`{name}`": without(name)
        for name in ("observed_state", "latent_state", "direct", "gaussian_process")
    },
    **MEMBERS,
    "the weights, for equal ones": altered(
        judging, "stacking_weights", lambda w: torch.ones_like(w) / w.shape[1]
    ),
    "the blend, for its heaviest component": altered(judging, "stacking_weights", _best_only),
    "the pooling of weights over outputs": setting(weights, POOLING_SCENARIOS=0),
    "the dropping of small weights": setting(weights, LEAST_WEIGHT=0),
    "`CHANCE_SCENARIOS`": setting(fitted, CHANCE_SCENARIOS=0),
    "`FINAL_ERROR`": setting(fitted, FINAL_ERROR=1.0),
    "`GAP_POWER`, for 0": setting(fitted, GAP_POWER=0.0),
    "`GAP_POWER`, for 1": setting(fitted, GAP_POWER=1.0),
    "`USUAL_DISAGREEMENT`": setting(fitted, USUAL_DISAGREEMENT=0.0),
    "`NOISE_FACTORS`": setting(fitted, NOISE_FACTORS=(0.0, math.inf)),
    "`TYPICAL_SHARE`": setting(fitted, TYPICAL_SHARE=1.0),
    "`TYPICAL_POWER`": setting(fitted, TYPICAL_POWER=0.0),
    "the noise's size network": one_size("noise"),
    "the residual bootstrap, for AR(1) noise": setting(residual_bootstrap, FRESH_SHARE=1.0),
    "the bootstrap's fresh noise": setting(residual_bootstrap, FRESH_SHARE=0.0),
    "dying out": altered(residual_bootstrap.ResidualBootstrap, "borrow", _never_dying),
    "the alignment of donors in time": setting(
        noise, progress_through=lambda curves, usual=noise.progress_through: usual(torch.zeros_like(curves))
    ),
    "the choice of donors by curve and noise": altered(
        noise.NoiseModel, "_traits", lambda blocks: blocks[:1]
    ),
    "the donors' correction of their own size": setting(noise, NETWORK_WORTH=VAST),
    "symmetric noise under 20 runs": setting(noise, FEWEST_FOR_SKEW=0),
    "each lone run's own share of noise": setting(residuals, POOLING_DAYS=VAST),
    "the error's size network": one_size("epistemic"),
    "the members' disagreement": setting(fitted, DISAGREEMENT_SHARE=0.0),
    "all but the members' disagreement": setting(fitted, DISAGREEMENT_SHARE=1.0),
    "the shapes of errors, for AR(1) noise": setting(epistemic, FRESH_SHARE=1.0),
    "the errors' fresh noise": setting(epistemic, FRESH_SHARE=0.0),
    "the turning of shapes with the parameters": setting(epistemic, fitted_frequency=lambda *_: 0.0),
    "the fit of its frequency": setting(epistemic, fitted_frequency=lambda *_: epistemic.FREQUENCIES[0]),
    "the calibration of widths": altered(predictive, "width_factors", torch.ones_like),
    "its half step": setting(intervals, SPARE_STEPS=0.0),
    "its pooling over outputs": setting(intervals, POOLING_VALUES=0),
}
TRAINING: dict[str, Arm] = {"`CAUSAL_PENALTY`": setting(fitted, CAUSAL_PENALTY=1.0)}
"""These need a fit of their own."""
TIMED_ARMS: dict[str, Arm] = {
    **CONTROLS,
    **{f"`{name}`": without(name) for name in ("observed_state", "latent_state", "causal_process")},
    "`DAILY_PROCESS_HANDICAP`": setting(CausalProcess, handicap=1.0),
    "`EXPECTED_RUN_SHARE`": setting(fitted, EXPECTED_RUN_SHARE=1.0),
    "the fit of the errors' frequency": ARMS["the fit of its frequency"],
    **TRAINING,
}

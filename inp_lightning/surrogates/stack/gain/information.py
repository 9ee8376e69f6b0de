"""Latent information gain over the stack's components, in closed form."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from inp_lightning.surrogates.gain import BatchGain, WeightedGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.linear_gain import LinearGaussianGain
from inp_lightning.surrogates.stack.components.base import Component
from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.gain.error_field import ErrorField
from inp_lightning.surrogates.stack.latent import WithLatent

REFERENCE_SCENARIOS = 128
LEADING_WEIGHT = 0.75  # a decoder that carries this much is taken at its word about its own latent
DECODER_SHARE = 0.75


def stack_gain(
    weighted: Sequence[tuple[Component, Tensor]],
    field: ErrorField,
    view: Callable[[Inputs], Inputs],
    candidates: Inputs,
    replicates: int,
    is_weighted: bool,
) -> BatchGain:
    """The gain in the error field, and in the latent of a decoder that leads."""
    gains: list[tuple[float, BatchGain]] = []
    for component, weight in weighted:
        # A decoder's latent knows nothing of each source's noise.
        if isinstance(component, WithLatent) and weight.mean() > LEADING_WEIGHT and candidates.source is None:
            ratio = replicates / float(field.replicates.mean())
            gains.append((DECODER_SHARE, decoder_gain(component, candidates, ratio, is_weighted, view)))
    return WeightedGain([*gains, (1 - DECODER_SHARE, field.gain(candidates, replicates, is_weighted))])


def decoder_gain(
    component: WithLatent,
    candidates: Inputs,
    replicate_ratio: float,
    is_weighted: bool,
    view: Callable[[Inputs], Inputs] = lambda inputs: inputs,
) -> LinearGaussianGain:
    """The gain in a decoder's own latent, from runs worth `replicate_ratio` of a training scenario's."""
    size = component.pass_size
    reference = view(
        candidates[sample_rows(len(candidates), min(REFERENCE_SCENARIOS, size), candidates.features.device)]
    )
    information = component.information(reference)

    def precisions_at(inputs: Inputs) -> Tensor:
        parts = [
            information.precisions(view(inputs[start : start + size]))
            for start in range(0, len(inputs), size)
        ]
        return replicate_ratio * torch.cat(parts)

    weights = information.weights / (information.weights.diagonal(dim1=-2, dim2=-1).sum() + 1e-30)
    return LinearGaussianGain(precisions_at(candidates), weights if is_weighted else None, precisions_at)

"""The end of a round: out-of-fold errors set the weights, the intervals, the error left and the sources' worth."""

from bisect import bisect_left
from dataclasses import replace

import torch
from torch import Tensor

from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import CrossValidated
from inp_lightning.surrogates.stack.dormancy import is_contender, wakes_at
from inp_lightning.surrogates.stack.parts import Stack
from inp_lightning.surrogates.stack.sources.appraisal import discrepancy, excess_error, roughness
from inp_lightning.surrogates.stack.timing.view import places_of
from inp_lightning.surrogates.stack.uncertainty.estimate import errors_left, typical_share
from inp_lightning.surrogates.stack.uncertainty.reference import (
    REFERENCE_DRAWS,
    design_gap,
    reference_inputs,
)
from inp_lightning.surrogates.stack.uncertainty.residuals import Residuals
from inp_lightning.surrogates.stack.weights import stacking_weights


def judge_round(stack: Stack) -> None:
    training, units = stack.training_set, stack.predictive.units
    units.fit(training.outputs, training.means)
    results = [stack.parts[index].finish() for index in stack.active]
    held_out, in_sample = (
        units.encode(torch.stack([curves[: len(training)] for curves in side]))
        for side in zip(*results, strict=True)
    )
    by_fold = _weigh(stack, held_out)
    stack.keep("replicates_seen", training.counts.amax((1, 2)).clamp(min=1))
    stack.residuals = Residuals(
        static=2 * training.inputs.features - 1,
        places=places_of(training.inputs),
        folds=stack.folds,
        runs=units.encode(training.outputs),
        means=units.encode(training.means),
        out_of_fold=torch.einsum("sco,csdo->sdo", by_fold[stack.folds], held_out),
        in_sample=torch.einsum("co,csdo->sdo", by_fold[-1], in_sample),
    )
    known = stack.inputs(stack.runs.scenarios)
    reference = stack.mixture.blend(unseen := reference_inputs(stack.problem, training, known))
    gap = _design_gap(stack, unseen, reference.curves)
    stack.predictive.fit(stack.residuals, reference, gap)
    by_one = [part.judged_by_one_member for part in stack.parts]
    stack.predictive.epistemic.allow_for_averaging(stack.weights[by_one].sum(0))
    runs, noisy = stack.predictive.draw_with_and_without_error(reference, REFERENCE_DRAWS, typical_share(gap))
    stack.keep("errors_left", errors_left(units.decode(reference.curves), runs, noisy, stack.groups.pooled))
    if stack.problem.sources:
        _appraise_sources(stack, results, held_out, unseen, typical_share(gap))


def _weigh(stack: Stack, held_out: Tensor) -> Tensor:
    """Keep the weights and who lies dormant, given the active components' stabilised out-of-fold curves."""
    training, units = stack.training_set, stack.predictive.units
    errors = (units.from_stabilised(held_out) - units.scaled(training.means)) * training.counts.sqrt()
    errors = errors * stack.groups.relative(units.size)
    unpooled = stack.pool.handicap(len(training)) if stack.pooled_runs else 1.0
    handicaps = [
        stack.parts[index].handicap * (unpooled if index < stack.first_pooled else 1)
        for index in stack.active
    ]
    by_fold = stacking_weights(
        errors * errors.new_tensor(handicaps)[:, None, None, None],
        stack.folds,
        stack.groups.index if stack.groups.has_places else None,
    )
    weights = by_fold.new_zeros(len(stack.parts), errors.shape[-1])
    weights[stack.active] = by_fold[-1]
    stack.keep("weights", weights)
    sizes = stack.groups.means(errors.abs().mean((1, 2))) + 1e-12
    ratios = (sizes / sizes.amin(0)).log().mean(1).exp()
    for index, ratio in zip(stack.active, ratios.tolist(), strict=True):
        stays = weights[index].any() or (index >= stack.first_pooled and is_contender(len(training), ratio))
        stack.wake_at[index] = 0 if stays else wakes_at(len(training), ratio)
    return by_fold


def _design_gap(stack: Stack, unseen: Inputs, curves: Tensor) -> float:
    """That of the runs which most of the stack has learnt from."""
    runs, folds = stack.runs, stack.folds
    if stack.pooled_runs and stack.weights[stack.first_pooled :].sum() > stack.weights.sum() / 2:
        runs, folds = stack.pooled_runs, stack.pooled_set.folds
    return design_gap(stack.problem.space, stack.inputs(runs.scenarios), folds, unseen, curves)


def _appraise_sources(
    stack: Stack, results: list[CrossValidated], held_out: Tensor, unseen: Inputs, typical: float
) -> None:
    """`held_out` are the active components' stabilised out-of-fold curves of the target."""
    assert stack.residuals is not None
    training, units = stack.training_set, stack.predictive.units
    left, weights = float(stack.errors_left.nanmean()), stack.weights[stack.first_pooled :]
    alone = held_out[: bisect_left(stack.active, stack.first_pooled)]
    excess = (
        excess_error(alone, stack.residuals.out_of_fold, training, units, stack.groups)
        if len(alone)
        else None
    )
    if excess is not None:  # as a final model would have it on new scenarios, like `left`
        excess *= typical * float(stack.predictive.epistemic.final_error.mean())
    stack.pool.appraise(training.runs.simulation_count, left, excess, bool(weights.any()))
    if stack.pooled_runs and weights.any():
        leader = stack.first_pooled + int(weights.sum(1).argmax())
        source = stack.folds.new_tensor(stack.pooled_runs.scenarios.source)
        curves = results[stack.active.index(leader)]

        def curves_of(index: int) -> Tensor:
            inputs = replace(unseen, source=weights.new_full((len(unseen),), index))
            return units.encode(stack.parts[leader].mean(stack.view(inputs)))

        for index, ratio in roughness(stack.pooled_set, source, curves.out_of_fold, units).items():
            stack.pool.roughness[index - 1] = ratio
            stack.pool.discrepancy[index - 1] = discrepancy(curves_of, index)

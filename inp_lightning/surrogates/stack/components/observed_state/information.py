"""What a scenario says about the observed-state decoder's latent, along its predicted path."""

import torch
from torch import Tensor

from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.observed_state.component import FIRST, ObservedState
from inp_lightning.surrogates.stack.latent import by_deviation, leading_directions

RANK, RANK_FOR_MANY_OUTPUTS, MANY_OUTPUTS = 32, 16, 8
MOST_ROWS = 2048


class ObservedStateInformation:
    """One block for each output, of the directions that the candidates say most about.

    `weights` (block, rank, rank) are the I-optimality weights: the directions' effects on the reference scenarios.
    """

    def __init__(self, component: ObservedState, reference: Inputs) -> None:
        self.component = component
        root, decoder, embedded = component.latent_roots[0], component.decoder, component.embed(reference)
        start = decoder.first_state(embedded.start)[None, :, None]
        with torch.enable_grad():
            added = root.new_zeros(len(reference), decoder.days, len(root), requires_grad=True)
            path = decoder.roll_stepwise(component.rule(embedded, FIRST), start, decoder.days, added)[0]
            # One random projection per scenario gives J' J in expectation, for a single backward pass.
            (adjoint,) = torch.autograd.grad((path * torch.randn_like(path).sign()).sum(), added)
        path = path.detach()
        design = component.design(embedded, path)
        rows = self._observed(design, path).flatten(1, 2)
        stride = max(rows.shape[1] // MOST_ROWS, 1) | 1
        rank = RANK if len(root) <= MANY_OUTPUTS else RANK_FOR_MANY_OUTPUTS
        self.basis = root @ leading_directions(rows[:, ::stride] @ root, rank)
        effects = by_deviation((adjoint.permute(2, 0, 1)[:, :, None] @ design)[:, :, 0] @ self.basis)
        self.weights = effects.mT @ effects

    def _observed(self, design: Tensor, path: Tensor) -> Tensor:
        weight = self.component.units.error_weight(path) / self.component.step_errors[0]
        return design * weight.permute(2, 0, 1)[..., None]

    def precisions(self, inputs: Inputs) -> Tensor:
        """What each scenario adds to the latent's precision, as (scenario, block, rank, rank)."""
        embedded = self.component.embed(inputs)
        path = self.component.paths(embedded, FIRST)[0]
        design = self.component.design(embedded, path)
        projected = (design.flatten(1, 2) @ self.basis).unflatten(1, design.shape[1:3])
        rows = self._observed(projected, path).transpose(0, 1)
        return rows.mT @ rows

"""How a trained stack predicts: its weighted components, and the distribution around their blend."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from inp_lightning.data.runs import Scenarios
from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import Component
from inp_lightning.surrogates.stack.gain.error_field import ErrorField
from inp_lightning.surrogates.stack.gain.information import stack_gain
from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.stack.sources.pool import SourcePool
from inp_lightning.surrogates.stack.timing.view import CausalView, places_of
from inp_lightning.surrogates.stack.uncertainty.predictive import Blend, Predictive


@dataclass(frozen=True, eq=False)
class Mixture:
    """`weighted` are the components that predict, with their (output,) weights."""

    weighted: list[tuple[Component, Tensor]]
    view: CausalView
    predictive: Predictive
    groups: OutputGroups
    trained_values: Tensor
    replicates_seen: Tensor
    pool: SourcePool

    def blend(self, inputs: Inputs) -> Blend:
        units, inputs = self.predictive.units, self.view(inputs)
        predicted = [(part.curves(inputs), weight) for part, weight in self.weighted]
        mean = torch.stack([weight * units.encode(curves.mean) for curves, weight in predicted]).sum(0)
        departures = [
            (units.encode(curves.members) - mean) * (weight / len(curves.members)).sqrt()
            for curves, weight in predicted
        ]
        return Blend(2 * inputs.features - 1, places_of(inputs), mean, torch.cat(departures))

    def mean_curves(self, inputs: Inputs) -> Tensor:
        units, inputs = self.predictive.units, self.view(inputs)
        weighted = [weight * units.encode(part.mean(inputs)) for part, weight in self.weighted]
        return units.decode(torch.stack(weighted).sum(0))

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        return self.predictive.draw_runs(self.blend(inputs), count)

    def draw_given_latent(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        return self.predictive.draw_given_latent(self.blend(inputs), count)

    def gain(self, candidates: Inputs, replicates: int, is_weighted: bool) -> BatchGain:
        scenarios, replicates_seen = Scenarios(self.trained_values.cpu().numpy()), self.replicates_seen
        if others := self.pool.runs:
            counts = (~np.isnan(others.outputs)).any((2, 3)).sum(1)
            scenarios = Scenarios.join([scenarios, others.scenarios])
            replicates_seen = torch.cat([replicates_seen, replicates_seen.new_tensor(counts)])
        known = Inputs.of(scenarios, self.view.space, candidates.features.device)
        field = ErrorField(
            self.blend,
            self.predictive,
            known,
            replicates_seen,
            self.groups,
            self.pool.kinship(),
            self.view if self.view.is_causal else None,
        )
        return stack_gain(self.weighted, field, self.view, candidates, replicates, is_weighted)

    def component_weights(self) -> dict[str, np.ndarray]:
        return {part.label: weight.cpu().numpy() for part, weight in self.weighted}

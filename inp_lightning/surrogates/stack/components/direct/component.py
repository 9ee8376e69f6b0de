"""The ensemble of networks from inputs straight to curves, which assumes no dynamics."""

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.data.sizes import MANY_OUTPUTS
from inp_lightning.nn.members import HEADROOM, bounded_exp
from inp_lightning.surrogates.stack.components.base import Settings
from inp_lightning.surrogates.stack.components.direct.decoder import CurveNetwork
from inp_lightning.surrogates.stack.components.ensemble import EVERYONE, Embedded, Ensemble, member_folds
from inp_lightning.surrogates.stack.fitted import TARGET_ONLY_GAIN
from inp_lightning.surrogates.summaries import PERIODS

MOST_VALUES = 5000  # in a run
FULL_MEMBERS, MEMBERS_PER_FOLD = 0, 2
LOG_CUSHION = 0.05
SCENARIOS_PER_LENGTH, SHORTEST_ROUND, LONGEST_ROUND = 40, 0.5, 12


class Direct(Ensemble):
    """An output that is never negative is modelled by its logarithm, so that effects multiply."""

    label = "a network from parameters to curves"
    useful_from = 8

    ceiling: Tensor

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings, member_folds(FULL_MEMBERS, MEMBERS_PER_FOLD))
        outputs, self.has_initial_state = len(problem.outputs), problem.has_initial_state
        self.periods = min(PERIODS, self.grid.steps)
        inputs = problem.space.feature_count + outputs * self.has_initial_state
        self.sources = settings.sources
        inputs += self.periods * len(problem.covariates) + bool(self.sources) * (
            problem.space.feature_count - self.sources
        )
        self.network = CurveNetwork(len(self.held_out), inputs, self.grid.steps * outputs)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        has_many_inputs = problem.has_initial_state and len(problem.outputs) > MANY_OUTPUTS
        return len(problem.days) * len(problem.outputs) <= MOST_VALUES and not has_many_inputs

    def round_length(self, scenarios: int) -> float:
        """It starts anew each round, since its principal components change."""
        return min(max((scenarios / SCENARIOS_PER_LENGTH) ** 0.5, SHORTEST_ROUND), LONGEST_ROUND)

    def fit_decoder_scales(self) -> None:
        curves, rows = self.targets.curves, self.closed_form_rows()
        linked = torch.where(self.units.non_negative, (curves.clamp(min=0) + LOG_CUSHION).log(), curves)
        self.register_buffer("ceiling", (HEADROOM * curves.abs().amax((0, 1)) + LOG_CUSHION).log())
        self.network.fit_basis(linked[rows].flatten(1), self.targets.context[:, rows])

    def loss(self, rows: Tensor, progress: float) -> Tensor:
        paths = self.paths(self.embed(self.targets.inputs[rows]), EVERYONE)
        return self.misfit(self.errors(paths, rows), rows) + self.prior * self.network.penalty()

    def embedding(self, embedded: Embedded, members: slice) -> Tensor:
        columns = [embedded.static]
        if self.sources:  # so that a parameter which only the target heeds takes just one weight
            own, flags = embedded.static.tensor_split([-self.sources], dim=-1)
            columns.append(TARGET_ONLY_GAIN * own * (1 - flags.sum(-1, keepdim=True)))
        if self.has_initial_state:
            columns.append(self.units.stabilised(embedded.start) - self.units.stabilised(self.usual_start))
        if embedded.exogenous is not None:
            columns += [period.mean(1) / 2 for period in embedded.exogenous.tensor_split(self.periods, dim=1)]
        return self.network.embed(torch.cat(columns, dim=-1), members)

    def paths(self, embedded: Embedded, members: slice) -> Tensor:
        return self.decode(self.embedding(embedded, members), embedded, members)

    def decode(self, embedding: Tensor, embedded: Embedded, members: slice) -> Tensor:
        linked = self.network.decode(embedding, members).unflatten(-1, (self.grid.steps, -1))
        levels = bounded_exp(linked, self.ceiling) - LOG_CUSHION
        return (
            levels if self.units.non_negative.all() else torch.where(self.units.non_negative, levels, linked)
        )

"""The ensemble of graph decoders, whose one rule learns from every place at once."""

import math

import torch
from torch import Tensor

from inp_lightning.data.places import GRID
from inp_lightning.data.runs import Problem
from inp_lightning.nn.graph.neighbours import DIRECTIONS, Neighbours, lattice
from inp_lightning.nn.members import HEADROOM, HUBER_WIDTH, bounded_exp
from inp_lightning.nn.time_grid import TimeGrid
from inp_lightning.surrogates.stack.components.base import Settings
from inp_lightning.surrogates.stack.components.ensemble import Embedded, Ensemble, member_folds
from inp_lightning.surrogates.stack.components.graph.decoder import NodeRule

FEWEST_DAYS, MOST_STEPS, MOST_FIELDS = 8, 32, 12
NODES_PER_STEP, FEWEST_PER_STEP = 350, 2
FIRST_HORIZON, GROWTH_SHARE = 0.25, 0.25  # a first round's horizon grows to the whole over this share of it
COUNT_CUSHION, CUSHION = 0.3, 1e-3
COVARIATE_CUSHION, LEAST_SCALE = 1e-4, 1e-3
SIZE_POWER = (
    0.75  # errors in a root count by size ** 0.5 as counting noise does, and by size ** 1 as MAE does
)
PRIOR_SHARE, RATE_FACTOR, LATER_RATE_FACTOR = 0.02, 0.5, 0.25


class GraphRule(Ensemble):
    """A field is measured against its node's scale: the graph's node weight, or else the node's usual level.

    Every member holds out a fold and also predicts. An output that has no place gets its usual curve.
    """

    label = "one rule for every place"
    judged_by_one_member = True

    columns: Tensor
    node_weight: Tensor
    low: Tensor
    unit: Tensor
    cushion: Tensor
    ceiling: Tensor
    traits: Tensor
    usual: Tensor
    log_centre: Tensor
    log_size: Tensor

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings, member_folds(0, 1), TimeGrid(problem.days, MOST_STEPS))
        places = problem.places
        assert places is not None
        graph, fields = problem.graph or lattice(places), len(places.fields)
        self.register_buffer("columns", torch.tensor(places.columns), persistent=False)
        self.register_buffer("node_weight", torch.tensor(graph.node_share).float(), persistent=False)
        self.step_scenarios = max(NODES_PER_STEP // len(places), FEWEST_PER_STEP)
        traits = 1 + DIRECTIONS + fields
        inputs = problem.space.feature_count + 2 * len(problem.covariates) + traits + fields + 2
        self.rule = NodeRule(len(self.held_out), Neighbours(graph), fields, inputs, self.grid.steps)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        places, graph = problem.places, problem.graph
        if places is None or len(problem.days) < FEWEST_DAYS or len(places.fields) > MOST_FIELDS:
            return False
        return graph.node_count == len(places) if graph else places.axes == GRID

    def rate_factor(self, progress: float) -> float:
        return LATER_RATE_FACTOR if self.is_trained else RATE_FACTOR

    def fit_decoder_scales(self) -> None:
        """They stay as the first round set them, since the weights that carry over depend on them."""
        values = self.units.unscaled(self.targets.curves)
        self.register_buffer("usual", values.mean(0))
        values = values[..., self.columns]
        least, most = values.amin((0, 1, 3))[:, None], values.amax((0, 1, 3))[:, None]
        low = torch.where(least < 0, 2 * least - most, 0.0)  # a signed field is lifted clear of zero
        if not self.is_trained or (low < self.low).logical_and(least <= self.low).any():
            self._fit_levels(values, low)
        self.register_buffer("ceiling", (HEADROOM * self._levels(values).amax((0, 1, 3))[:, None]).log())

    def _fit_levels(self, values: Tensor, low: Tensor) -> None:
        sizes = (values - low).mean((0, 1)) + 1e-20
        shares = sizes / sizes.mean(1, keepdim=True)
        scale = self.node_weight if self.node_weight.amax() > self.node_weight.amin() else shares.mean(0)
        scale = (scale / scale.mean()).clamp(min=LEAST_SCALE)
        unit = sizes.mean(1, keepdim=True) * scale
        is_count = self.units.whole[self.columns].all(1, keepdim=True)
        strengths = self.rule.neighbours.strengths / scale
        traits = torch.cat([scale[None], strengths / (strengths.mean() + 1e-30), shares / scale])
        traits = (traits + LEAST_SCALE).log()
        spread, centre = torch.std_mean(traits, dim=1, keepdim=True, correction=0)
        self.register_buffer("low", low)
        self.register_buffer("unit", unit)
        self.register_buffer("cushion", torch.where(is_count, COUNT_CUSHION / unit, CUSHION))
        self.register_buffer("traits", (traits - centre) / spread.clamp(min=1))
        if (covariates := self.targets.inputs.covariates) is not None:
            spread, centre = torch.std_mean(self._logs(covariates), dim=(0, 1, 2), correction=0)
            self.register_buffer("log_centre", centre)
            self.register_buffer("log_size", spread + LEAST_SCALE)

    def _levels(self, values: Tensor) -> Tensor:
        return ((values - self.low) / self.unit).clamp(min=0) + self.cushion

    def _logs(self, covariates: Tensor) -> Tensor:
        return (covariates / (COVARIATE_CUSHION * self.covariate_size)).asinh()

    def exogenous(self, covariates: Tensor) -> Tensor:
        """(scenario, step, node, input): each covariate, and its logarithm, in which effects multiply."""
        logs = (self._logs(covariates) - self.log_centre) / self.log_size
        return torch.cat([self.standardised(covariates), logs], dim=-1)

    def _roll(self, embedded: Embedded, steps: int) -> Tensor:
        """Levels (member, scenario, step, field, node)."""
        logs = self._levels(self.units.unscaled(embedded.start)[:, self.columns]).log()
        time = torch.linspace(-1.5, 1.5, self.grid.steps, device=logs.device)[:steps, None, None]
        parts = [embedded.static[:, None, :, None], self.traits, logs[:, None] / 3, time, time**0]
        if embedded.exogenous is not None:
            parts.append(embedded.exogenous[:, :steps].mT)
        inputs = torch.cat([part.expand(len(logs), steps, -1, logs.shape[-1]) for part in parts], dim=2)
        return bounded_exp(self.rule(logs, inputs), self.ceiling)

    def loss(self, rows: Tensor, progress: float) -> Tensor:
        rows, targets = rows[: self.step_scenarios], self.targets
        horizon = 1 if self.is_trained else FIRST_HORIZON + (1 - FIRST_HORIZON) * progress / GROWTH_SHARE
        steps = math.ceil(min(horizon, 1) * self.grid.steps)
        levels = self._roll(self.embed(targets.inputs[rows]), steps)
        observed = self._levels(self.units.unscaled(targets.curves[rows, :steps])[..., self.columns])
        errors = (levels + self.cushion).sqrt() - observed.sqrt()
        weights = targets.evidence[rows, :steps][..., self.columns] * self.unit**SIZE_POWER
        context = targets.context[:, rows, None]
        by_scenario = ((errors.square() + (HUBER_WIDTH / 4) ** 2).sqrt() * weights).sum((2, 4))
        totals, counts = ((part * context).sum(1) + 1e-12 for part in (by_scenario, weights.sum((1, 3))))
        return (totals / counts).log().mean(1).sum() + PRIOR_SHARE * self.prior * self.rule.penalty()

    def paths(self, embedded: Embedded, members: slice) -> Tensor:
        fields = self._roll(embedded, self.grid.steps)[members] * self.unit + self.low
        values = self.usual.expand(*fields.shape[:2], -1, -1)
        return self.units.scaled(values.index_copy(-1, self.columns.flatten(), fields.flatten(-2)))

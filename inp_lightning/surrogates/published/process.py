"""What the published neural processes share: the ELBO, prediction from the context, and information gain."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError
from inp_lightning.nn.graph.embedding import GraphEmbedding
from inp_lightning.nn.process_networks import (
    Conditions,
    GlobalNetwork,
    LayerSizes,
    SequentialNetwork,
    SpatiotemporalNetwork,
)
from inp_lightning.surrogates.base import Surrogate, require_positive
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.published.gain import MonteCarloLatentGain
from inp_lightning.surrogates.published.scales import CovariateScale, OutputScale

DECODED_DRAWS = 64
RUN_DAYS_PER_CHUNK = 10_000
NODE_DAYS_PER_CHUNK = 500_000
# Adam moves a weight by about the learning rate a step, too slowly for noise that must fall a hundredfold.
NOISE_SPEED = 10.0
SMALLEST_NOISE = 1e-3


class NeuralProcess(Surrogate):
    """The default sizes are those of the paper's appendix B.3.

    A step draws `runs_per_step` runs evenly from its scenarios, `context_fraction` of them as the context.
    `gain_draws` is the number of Monte Carlo draws behind each information gain.
    """

    gain_kind = "latent"
    network_class: ClassVar[type[GlobalNetwork | SequentialNetwork | SpatiotemporalNetwork]]
    default_context_fraction: ClassVar[float] = 0.2

    context: Tensor
    context_runs: Tensor

    def __init__(
        self,
        problem: Problem,
        schedule: Mapping[str, Any] | None = None,
        width: int = 128,
        layers: int = 3,
        latent_size: int = 32,
        graph_width: int = 16,
        recurrent_graph: bool = True,
        context_fraction: float | None = None,
        runs_per_step: int = 32,
        gain_draws: int = 8,
    ) -> None:
        fraction = self.default_context_fraction if context_fraction is None else context_fraction
        counts = {
            "width": width,
            "layers": layers,
            "latent_size": latent_size,
            "graph_width": graph_width,
            "runs_per_step": runs_per_step,
            "gain_draws": gain_draws,
        }
        _check_settings(counts, fraction)
        super().__init__(
            problem, schedule, recurrent_graph=recurrent_graph, context_fraction=fraction, **counts
        )
        self.context_fraction, self.runs_per_step, self.gain_draws = fraction, runs_per_step, gain_draws
        outputs, covariates = len(problem.outputs), len(problem.covariates)
        self.output_scale = OutputScale(outputs)
        if covariates:
            self.covariate_scale = CovariateScale(covariates)
            self.embedding = nn.Sequential(
                GraphEmbedding(problem.graph, covariates, graph_width, recurrent_graph),
                nn.Linear(graph_width, graph_width),
            )
        static = problem.space.feature_count + outputs * problem.has_initial_state
        daily = 1 + graph_width * bool(covariates)
        sizes = LayerSizes(len(problem.days), outputs, static, daily, width, layers, latent_size)
        self.network = self.network_class(sizes)
        self.noise_level = nn.Parameter(torch.full((outputs,), math.log(0.5) / NOISE_SPEED))
        self.keep("context", torch.zeros(self.network.steps, latent_size))
        self.keep("context_runs", torch.tensor(0))

    @property
    def noise(self) -> Tensor:
        """The deviation (output,) of a run about its mean, standardised."""
        return SMALLEST_NOISE + torch.exp(NOISE_SPEED * self.noise_level)

    def condition(self, runs: Runs) -> None:
        self.train_inputs = self.inputs(runs.scenarios)
        outputs = torch.tensor(np.asarray(runs.outputs, dtype=np.float32), device=self.device)
        self.output_scale.fit(outputs, self.train_inputs.initial_state)
        if self.train_inputs.covariates is not None:
            self.covariate_scale.fit(self.train_inputs.covariates)
        standardised = self.output_scale.standardise(outputs).movedim(2, 0)
        self.is_observed = ~standardised.isnan()
        self.is_run = self.is_observed.any(3).any(0)
        # The likelihood skips a gap. The encoder reads the other replicates' mean, or else the output's.
        filling = standardised.nanmean(2, keepdim=True).nan_to_num()
        self.train_runs = torch.where(self.is_observed, standardised, filling)

    def loss(self, scenario_indices: Tensor) -> Tensor:
        """The negative ELBO (eq. 2) per target value, with the context's latent as the prior."""
        scenarios, replicates = scenario_indices[:, None], self._sample_replicates(scenario_indices)
        runs, is_run = self.train_runs[:, scenarios, replicates], self.is_run[scenarios, replicates]
        is_context, is_target = self._split(is_run)
        conditions = self._conditions(self.train_inputs[scenario_indices])
        codes = self.network.encode(conditions, runs).to(runs.dtype)
        posterior_code, prior_code = (
            (_sum_codes(codes, members) / members.sum().clamp(min=1))[:, None, None]
            for members in (is_run, is_context)
        )
        noise = torch.randn_like(codes[:, :, :1])
        paths, divergence = self.network.latent(posterior_code, prior_code, noise)
        means = self.network.decode(conditions, paths, self.output_scale.step_size)
        scored = (
            is_target[..., None] & self.is_observed[:, scenarios, replicates] & (self.output_scale.spread > 0)
        )
        surprise = ((runs - means) / self.noise).square() / 2 + self.noise.log()
        return ((surprise * scored).sum() + divergence.mean()) / scored.sum().clamp(min=1)

    def _sample_replicates(self, scenario_indices: Tensor) -> Tensor:
        """Random (scenario, replicate) indices. Absent runs come up only when a scenario has too few."""
        is_run = self.is_run[scenario_indices]
        count = min(is_run.shape[1], max(1, self.runs_per_step // len(scenario_indices)))
        return (torch.rand(is_run.shape, device=self.device) + is_run).topk(count).indices

    def _split(self, is_run: Tensor) -> tuple[Tensor, Tensor]:
        """A random context, and its complement as the targets. A lone run has to be both."""
        total = int(is_run.sum())
        count = max(1, min(round(self.context_fraction * total), total - 1))
        priority = (torch.rand(is_run.shape, device=self.device) + is_run).flatten()
        is_context = torch.zeros_like(is_run).flatten().index_fill(0, priority.topk(count).indices, True)
        is_context = is_context.view_as(is_run)
        return is_context, is_run & ~is_context if total > 1 else is_run

    def end_round(self) -> None:
        """Make all runs the context of predictions."""
        total = torch.zeros_like(self.context)
        with self.predicting():
            for rows in self._chunks(len(self.train_inputs), self.is_run.shape[1]):
                codes = self.network.encode(
                    self._conditions(self.train_inputs[rows]), self.train_runs[:, rows]
                )
                total += _sum_codes(codes, self.is_run[rows])
        self.keep("context_runs", self.is_run.sum())
        self.keep("context", total / self.context_runs.clamp(min=1))

    def validation_error(self, runs: Runs) -> float:
        self.end_round()  # the encoder has moved since the context was last encoded
        return super().validation_error(runs)

    def mean_curves(self, inputs: Inputs) -> Tensor:
        """The expected run along the latent's central path."""
        means = self._means(inputs, torch.zeros_like(self.context)[:, None, None])
        return self.output_scale.moments(means[:, 0], self.noise)[0]

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        # Decoding is the cost, so draws beyond DECODED_DRAWS reuse a latent path with fresh noise.
        means = self._means(inputs, self._latent_noise(min(count, DECODED_DRAWS)))
        means = means[:, torch.arange(count, device=self.device) % means.shape[1]]
        return self.output_scale.restore(means + self.noise * torch.randn_like(means))

    def draw_given_latent(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        return self.output_scale.moments(self._means(inputs, self._latent_noise(count)), self.noise)

    def gain(self, candidates: Inputs, replicates: int) -> MonteCarloLatentGain:
        # All candidates share their random numbers, so that chance does not decide between them.
        latent_noise = self._latent_noise(self.gain_draws)
        shape = (len(self.problem.days), 1, self.gain_draws, len(self.noise))
        run_noise = self.noise * torch.randn(shape, device=self.device)
        scale = self.output_scale
        codes = [
            self.network.encode(conditions, scale.standardise(scale.restore(means + run_noise)))
            for conditions, means in self._decode(candidates, latent_noise)
        ]
        return MonteCarloLatentGain(
            self.network.latent,
            torch.cat(codes, dim=1),
            self.context,
            int(self.context_runs),
            replicates,
            torch.randn_like(latent_noise),
        )

    def _conditions(self, inputs: Inputs) -> Conditions:
        start = self.output_scale.start(inputs.initial_state, len(inputs))
        static = [(inputs.features - 0.5) * 12**0.5] + [start] * self.problem.has_initial_state
        clock = torch.linspace(-1, 1, len(self.problem.days), device=self.device)
        daily = [clock[:, None, None].expand(-1, len(inputs), 1)]
        if inputs.covariates is not None:
            daily.append(self.embedding(self.covariate_scale(inputs.covariates)).transpose(0, 1))
        return Conditions(torch.cat(static, dim=-1), torch.cat(daily, dim=-1), start)

    def _latent_noise(self, count: int) -> Tensor:
        """Standard normal (step, 1, draw, latent), in opposite pairs to steady a median of few draws."""
        steps, latent_size = self.context.shape
        half = torch.randn(steps, 1, (count + 1) // 2, latent_size, device=self.device)
        return torch.cat([half, -half], dim=2)[:, :, :count]

    def _decode(self, inputs: Inputs, latent_noise: Tensor) -> Iterator[tuple[Conditions, Tensor]]:
        """Chunk by chunk, the conditions and the means (day, scenario, draw, output) given the context."""
        context = self.context[:, None, None]
        paths, _ = self.network.latent(context, context, latent_noise)
        for rows in self._chunks(len(inputs), paths.shape[2]):
            conditions = self._conditions(inputs[rows])
            shared_paths = paths.expand(-1, len(conditions.start), -1, -1)
            yield conditions, self.network.decode(conditions, shared_paths, self.output_scale.step_size)

    def _means(self, inputs: Inputs, latent_noise: Tensor) -> Tensor:
        """Standardised (scenario, draw, day, output)."""
        return torch.cat([means.movedim(0, 2) for _, means in self._decode(inputs, latent_noise)])

    def _chunks(self, scenario_count: int, runs_each: int) -> list[slice]:
        nodes = self.problem.graph.node_count if self.problem.graph else 1
        by_runs = RUN_DAYS_PER_CHUNK // (runs_each * self.network.steps)
        size = max(1, min(by_runs, NODE_DAYS_PER_CHUNK // (nodes * len(self.problem.days))))
        return [slice(first, first + size) for first in range(0, scenario_count, size)]


def _sum_codes(codes: Tensor, members: Tensor) -> Tensor:
    """Sum (step, scenario, replicate, latent) over the runs marked in (scenario, replicate)."""
    return (codes * members[..., None]).sum((1, 2))


def _check_settings(counts: Mapping[str, int], context_fraction: float) -> None:
    require_positive("", context_fraction=context_fraction, **counts)
    for name, count in counts.items():
        if not isinstance(count, int):
            raise UserError(f"model.{name} is {count!r}. Give a whole number.")
    if context_fraction >= 1:
        raise UserError(f"model.context_fraction is {context_fraction}. Give a number between 0 and 1.")

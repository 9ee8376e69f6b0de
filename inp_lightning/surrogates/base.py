"""The contract that every surrogate keeps.

A round is `begin_round(runs)`, then optimiser steps on `loss`, then `end_round()`. Whatever carries over from
one round to the next, or is needed to predict, lives in `state_dict()`, so a saved surrogate resumes exactly.
"""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.sizes import check_prediction_size
from inp_lightning.errors import UserError, notify
from inp_lightning.nn.lightning_module import LightningModule
from inp_lightning.nn.precision import single_precision
from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.limits import (
    bounded,
    field_names,
    looks_like_shares,
    looks_like_totals,
    never_falling,
)
from inp_lightning.surrogates.prediction import Prediction

MOST_NAMED = 5
VALUES_PER_CHUNK = 4_000_000
VALUES_PER_DRAW = 16_000_000  # even one scenario is drawn in parts beyond this


@dataclass(frozen=True)
class Schedule:
    """How one round trains. Validation runs after each epoch, and `patience` counts epochs."""

    epochs: int = 10
    steps_per_epoch: int = 50
    patience: int = 3
    batch_scenarios: int = 32
    learning_rate: float = 1e-3
    final_rate_fraction: float = 1.0

    def __post_init__(self) -> None:
        require_positive("schedule.", **vars(self))

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch

    def rate_at(self, step: int) -> float:
        """Steady for the first half of the round, then falling in a straight line."""
        progress = min(step / self.steps, 1.0)
        remaining = min(1.0, 2 * (1 - progress))
        return self.learning_rate * (self.final_rate_fraction + (1 - self.final_rate_fraction) * remaining)


@dataclass(frozen=True)
class ErrorEstimate:
    """The share of a blind guess's avoidable error that is left: 1 ignores the parameters, and 0 is perfect."""

    by_output: tuple[float, ...]
    """NaN for an output that the parameters do not move."""
    error_left: float
    at_twice_the_runs: float


@dataclass(frozen=True)
class SourceUse:
    """What became of each of the other sources, and their `worth` together, in runs of the target."""

    names: tuple[str, ...]
    runs: tuple[int, ...]
    agreement: tuple[float, ...]
    """The correlation of what its runs predict with the target's runs. NaN where there are too few."""
    is_used: tuple[bool, ...]
    worth: float


def require_positive(prefix: str = "", /, **settings: float) -> None:
    for name, value in settings.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
            raise UserError(f"model.{prefix}{name} is {value!r}. Give a number above 0.")


def balanced_error(curves: np.ndarray, runs: Runs) -> float:
    """The MAE of (scenario, day, output) curves, with each output that varies counting alike whatever its units."""
    outputs = np.ma.masked_invalid(runs.outputs)
    errors = np.abs(curves[:, None] - outputs.filled(0))
    errors = np.ma.array(errors, mask=outputs.mask).mean(axis=(0, 1, 2)).filled(0)
    sizes = np.abs(outputs - outputs.mean(axis=(0, 1, 2))).mean(axis=(0, 1, 2)).filled(0)
    varies = sizes > 1e-9 * np.abs(outputs).max(axis=(0, 1, 2)).filled(0)
    return float(
        (errors[varies] / sizes[varies]).mean() * sizes[varies].mean() if varies.any() else errors.mean()
    )


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw from a stream of its own, and leave torch's global one as it was."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        # Seeding every kind of device takes a millisecond, which a policy search would feel.
        (torch if devices else torch.default_generator).manual_seed(seed)
        yield


class Surrogate(LightningModule, ABC):
    """Subclasses pass their own arguments, as JSON values, up as `settings`, which rebuild them on loading."""

    default_schedule: ClassVar[Schedule] = Schedule()
    gain_kind: ClassVar[str | None] = None
    """What `gain` measures: "latent" information, predictive "variance" removed, or None without one."""

    cross_validates: ClassVar[bool] = False
    """Whether `out_of_fold` and `error_estimate` answer, so that no scenario need be held back."""

    takes_inputs: ClassVar[bool] = False
    """Whether it reads a problem's inputs in time. Other models see the parameters behind them."""

    takes_sources: ClassVar[bool] = False
    """Whether it also learns from the `others` of its runs."""

    has_tiny_steps: bool = False
    """Whether a training step's operations are so small that more CPU threads only slow them."""

    trained_values: Tensor

    def __init__(self, problem: Problem, schedule: Mapping[str, Any] | None = None, **settings: Any) -> None:
        super().__init__()
        self.problem = problem
        self.schedule = Schedule(**{**vars(self.default_schedule), **(schedule or {})})
        self.settings = {**settings, "schedule": dict(vars(self.schedule))}
        self.round_step = 0
        self.keep("trained_values", torch.empty(0, len(problem.space), dtype=torch.float64))

    @abstractmethod
    def condition(self, runs: Runs) -> None:
        """Take all runs so far as the training set and as the context of predictions."""

    @abstractmethod
    def loss(self, scenario_indices: Tensor) -> Tensor:
        """The training objective on some of the conditioned scenarios."""

    @abstractmethod
    def mean_curves(self, inputs: Inputs) -> Tensor:
        """The expected run (scenario, day, output): fast, with no randomness, differentiable in the inputs."""

    @abstractmethod
    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        """New runs (scenario, count, day, output), with simulator noise and epistemic error."""

    def draw_given_latent(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        """For `count` draws of what the surrogate does not know: a run's mean and its noise's deviation.

        Both are (scenario, count, day, output), in the simulator's units.
        """
        raise NotImplementedError(
            f"{type(self).__name__} does not separate epistemic error from simulator noise."
        )

    def draw_means(self, inputs: Inputs, count: int, seed: int = 0) -> Tensor:
        """Epistemic draws (scenario, count, day, output) of the expected run.

        Under one seed, a draw of `np` or `stnp` is the same function at every scenario. Other models draw
        each scenario's apart.
        """
        with self.predicting(seed, gradients=torch.is_grad_enabled()):
            return self.possible(self.draw_given_latent(inputs, count)[0])

    def possible(self, curves: Tensor, are_runs: bool = False) -> Tensor:
        """(..., day, output) curves within their bounds. In runs, no total falls."""
        curves = bounded(curves, self.problem, getattr(self, "is_share", None))
        return never_falling(curves, getattr(self, "is_total", None)) if are_runs else curves

    @property
    def causal_inputs(self) -> tuple[str, ...]:
        """The inputs in time that predictions follow, and that `Scenarios.inputs` may therefore replace."""
        return ()

    def out_of_fold(self) -> tuple[Prediction, Runs] | None:
        """Some runs of the round just ended, as predicted by models that did not train on their scenarios."""
        return None

    def error_estimate(self) -> ErrorEstimate | None:
        """The error on new scenarios, judged without a test set."""
        return None

    def source_use(self) -> SourceUse | None:
        """For a model that has learnt from other sources, what each of them gave."""
        return None

    @property
    def other_runs(self) -> Runs | None:
        """The `others` of the runs that it last trained on, without their covariates."""
        return None

    def component_weights(self) -> dict[str, np.ndarray]:
        """For a model that blends several, the (output,) weight of each, by a name for the report."""
        return {}

    def gain(self, candidates: Inputs, replicates: int) -> BatchGain:
        """What simulating `replicates` runs at any batch of the candidates would teach."""
        raise NotImplementedError(f"{type(self).__name__} has no measure of gain.")

    def changed_setting(self, saved: Mapping[str, Any]) -> str | None:
        """A setting that differs from those a checkpoint was trained with, if there is one."""
        current = json.loads(json.dumps(self.settings))
        return next((key for key, value in current.items() if value != saved.get(key)), None)

    def begin_round(self, runs: Runs) -> None:
        self.round_step = 0
        self.keep("trained_values", torch.tensor(runs.scenarios.values, dtype=torch.float64))
        self._keep_limits(runs)
        self.condition(runs)

    def _keep_limits(self, runs: Runs) -> None:
        names, was_share = np.array(field_names(self.problem)), getattr(self, "is_share", None)
        is_share = looks_like_shares(runs, names) & ~np.isin(names, list(self.problem.bounds))
        if new := list(
            dict.fromkeys(names[is_share if was_share is None else is_share & ~was_share.cpu().numpy()])
        ):
            notify(
                f"All runs of {', '.join(new[:MOST_NAMED])} lie between 0 and 1, so predictions are kept there. If "
                f"that is no share, say so: simulator.bounds={{{new[0]}:[0,null]}}."
            )
        self.keep("is_share", torch.tensor(is_share))
        self.keep("is_total", torch.tensor(looks_like_totals(runs)))

    def end_round(self) -> None:
        """Finish whatever follows from the round's best weights. Predictions come after this."""

    @property
    def is_warmed_up(self) -> bool:
        """Whether the round has gone far enough for `validation_error` to mean something."""
        return True

    def validation_error(self, runs: Runs) -> float:
        """The figure that early stopping watches in the middle of a round."""
        return balanced_error(self.predict_mean(runs.scenarios), runs)

    def predict(self, scenarios: Scenarios | np.ndarray, draws: int = 400, seed: int = 0) -> Prediction:
        """The distribution of a new run of each scenario. An array is (scenario, parameter) values."""
        complete, run = self._complete(scenarios), (len(self.problem.days), len(self.problem.outputs))
        check_prediction_size(len(complete), draws, *run)
        drawn, start = torch.empty(len(complete), draws, *run, dtype=torch.float32), 0
        with self.predicting(seed):
            for inputs in self.in_chunks(complete, draws):
                for part in drawn[start : start + len(inputs)].split(
                    max(VALUES_PER_DRAW // math.prod(run), 2), dim=1
                ):
                    part.copy_(self.possible(self.draw_runs(inputs, part.shape[1]), are_runs=True))
                start += len(inputs)
        return Prediction(drawn.numpy())

    def predict_mean(self, scenarios: Scenarios | np.ndarray) -> np.ndarray:
        """The central curve (scenario, day, output), far faster than `predict`.

        It is fitted to replicate means, so with one run a scenario it lies nearer the median run than the mean.
        """
        with self.predicting():
            return torch.cat(
                [self.possible(self.mean_curves(part)).cpu() for part in self.in_chunks(scenarios, 8)]
            ).numpy()

    @contextmanager
    def predicting(self, seed: int = 0, gradients: bool = False) -> Iterator[None]:
        """Evaluation mode at full precision, on a random stream of its own."""
        was_training = self.training
        self.eval()
        try:
            with (
                single_precision(),
                seeded(seed, self.device),
                torch.set_grad_enabled(gradients),
                torch.autocast(self.device.type, enabled=False),
            ):
                yield
        finally:
            self.train(was_training)

    def inputs(self, scenarios: Scenarios | np.ndarray) -> Inputs:
        return Inputs.of(self._complete(scenarios), self.problem.space, self.device)

    def in_chunks(self, scenarios: Scenarios | np.ndarray, draws: int) -> Iterator[Inputs]:
        """The scenarios in pieces small enough to hold `draws` trajectories of each."""
        problem, complete = self.problem, self._complete(scenarios)
        nodes = problem.graph.node_count if problem.graph else 0
        width = len(problem.days) * max(draws * len(problem.outputs), 2 * nodes * len(problem.covariates))
        size = max(1, VALUES_PER_CHUNK // width)
        for start in range(0, len(complete), size):
            yield self.inputs(complete[start : start + size])

    def _complete(self, scenarios: Scenarios | np.ndarray) -> Scenarios:
        if not isinstance(scenarios, Scenarios):
            scenarios = Scenarios(np.atleast_2d(np.asarray(scenarios, dtype=float)))
        names = self.problem.space.names
        if not len(scenarios) or scenarios.values.shape[1:] != (len(names),):
            raise UserError(
                f"Scenarios have shape {scenarios.values.shape}. Give one row of {names} for each."
            )
        lacks_covariates = self.problem.covariates and scenarios.covariates is None
        if lacks_covariates or (self.problem.has_initial_state and scenarios.initial_state is None):
            raise UserError("This surrogate needs more than parameters. Pass simulator.scenarios(values).")
        return scenarios

    def keep(self, name: str, tensor: Tensor) -> None:
        """Hold a tensor, whose shape may change between rounds, as saved state."""
        self.register_buffer(name, tensor.detach().to(self.device))

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """`load_state_dict`, with buffers taking the shapes they were saved with."""
        weights = dict(self.named_parameters(remove_duplicate=False))
        for key, tensor in state.items():
            if key not in weights:
                owner, _, name = key.rpartition(".")
                self.get_submodule(owner).register_buffer(name, tensor.clone().to(self.device))
        self.load_state_dict(state)

    def training_step(self, scenario_indices: Tensor) -> Tensor:
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.schedule.rate_at(self.round_step)
        self.round_step += 1
        return self.loss(scenario_indices)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.schedule.learning_rate, foreach=True)

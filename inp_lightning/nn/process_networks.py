"""Encoders and decoders of the three neural processes in the paper's Figure 2.

Days are the first axis, and all values are standardised. A decoder reads back its own mean, not a run, so one
rollout serves every replicate of a scenario and training meets the inputs that prediction will.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from inp_lightning.nn.latent_path import LatentPath, RecurrentLatentPath
from inp_lightning.nn.stacked_gru import AutoregressiveGRU, StackedGRU


@dataclass(frozen=True)
class LayerSizes:
    days: int
    outputs: int
    static: int
    daily: int
    width: int
    layers: int
    latent: int


@dataclass(frozen=True, eq=False)
class Conditions:
    """The paper's theta: `static` (scenario, feature), `daily` (day, scenario, feature), and `start`
    (scenario, output), the outputs on the day before the first."""

    static: Tensor
    daily: Tensor
    start: Tensor

    def by_day(self) -> Tensor:
        return torch.cat([self.static.expand(len(self.daily), -1, -1), self.daily], dim=-1)

    def flat(self) -> Tensor:
        return torch.cat([self.static, self.daily.transpose(0, 1).flatten(1)], dim=-1)


class ProcessNetwork(nn.Module, ABC):
    """A latent has `steps` steps: one for the whole run, or one a day."""

    steps: int
    latent: LatentPath | RecurrentLatentPath

    @abstractmethod
    def encode(self, conditions: Conditions, runs: Tensor) -> Tensor:
        """Map (day, scenario, replicate, output) to codes (step, scenario, replicate, latent)."""

    @abstractmethod
    def decode(self, conditions: Conditions, paths: Tensor, step_size: Tensor) -> Tensor:
        """Map latent paths (step, scenario, draw, path width) to means (day, scenario, draw, output).

        `step_size` (output,) is the size of a usual change from one day to the next.
        """


def _perceptron_top(sizes: LayerSizes, out_width: int) -> nn.Sequential:
    """All of a perceptron that follows its first linear layer."""
    widths = [sizes.width] * sizes.layers + [out_width]
    return nn.Sequential(*(part for pair in pairwise(widths) for part in (nn.SiLU(), nn.Linear(*pair))))


class _JointLinear(nn.Module):
    """A linear layer on what a scenario's rows share, (..., in), and on their own part, (..., row, in)."""

    def __init__(self, shared_width: int, own_width: int, out_width: int) -> None:
        super().__init__()
        self.shared = nn.Linear(shared_width, out_width)
        self.own = nn.Linear(own_width, out_width, bias=False)

    def forward(self, shared: Tensor, own: Tensor) -> Tensor:
        return self.own(own).add_(self.shared(shared).unsqueeze(-2))


class GlobalNetwork(ProcessNetwork):
    """NP: perceptrons between whole runs and one global latent."""

    def __init__(self, sizes: LayerSizes) -> None:
        super().__init__()
        conditions, run = sizes.static + sizes.days * sizes.daily, sizes.days * sizes.outputs
        self.steps = 1
        self.encoder_input = _JointLinear(conditions, run, sizes.width)
        self.encoder = _perceptron_top(sizes, sizes.latent)
        self.latent = LatentPath(sizes.latent, sizes.width)
        self.decoder_input = _JointLinear(conditions, self.latent.path_width, sizes.width)
        self.decoder = _perceptron_top(sizes, run)

    def encode(self, conditions: Conditions, runs: Tensor) -> Tensor:
        whole_runs = runs.movedim(0, 2).flatten(2)
        return self.encoder(self.encoder_input(conditions.flat(), whole_runs))[None]

    def decode(self, conditions: Conditions, paths: Tensor, step_size: Tensor) -> Tensor:
        change = self.decoder(self.decoder_input(conditions.flat(), paths[0]))
        return conditions.start[:, None] + change.unflatten(-1, (-1, len(step_size))).movedim(2, 0)


class SequentialNetwork(ProcessNetwork):
    """SNP: perceptrons on one day's transition. The latent has a recurrent state, and the decoder has none."""

    def __init__(self, sizes: LayerSizes) -> None:
        super().__init__()
        self.steps = sizes.days
        self.encoder_input = _JointLinear(sizes.static + sizes.daily, 2 * sizes.outputs, sizes.width)
        self.encoder = _perceptron_top(sizes, sizes.latent)
        self.latent = RecurrentLatentPath(sizes.latent, sizes.width)
        self.decoder_input = _JointLinear(sizes.static + sizes.daily, self.latent.path_width, sizes.width)
        self.feedback = nn.Linear(sizes.outputs, sizes.width, bias=False)
        self.decoder = _perceptron_top(sizes, sizes.outputs)

    def encode(self, conditions: Conditions, runs: Tensor) -> Tensor:
        before = torch.cat([conditions.start[:, None].expand_as(runs[:1]), runs[:-1]])
        transitions = torch.cat([before, runs], dim=-1)
        return self.encoder(self.encoder_input(conditions.by_day(), transitions))

    def decode(self, conditions: Conditions, paths: Tensor, step_size: Tensor) -> Tensor:
        means = [conditions.start.repeat_interleave(paths.shape[2], dim=0)]
        for drive in self.decoder_input(conditions.by_day(), paths).flatten(1, 2):
            means.append(means[-1] + step_size * self.decoder(drive + self.feedback(means[-1])))
        return torch.stack(means[1:]).unflatten(1, paths.shape[1:3])


class SpatiotemporalNetwork(ProcessNetwork):
    """STNP: a GRU encodes all days so far into each day's latent, and another decodes autoregressively."""

    def __init__(self, sizes: LayerSizes) -> None:
        super().__init__()
        self.steps = sizes.days
        self.encoder_input = _JointLinear(sizes.static + sizes.daily, sizes.outputs, 3 * sizes.width)
        self.encoder = StackedGRU(sizes.width, sizes.layers)
        self.code = nn.Linear(sizes.width, sizes.latent)
        self.latent = LatentPath(sizes.latent, sizes.width)
        self.decoder_input = _JointLinear(sizes.static + sizes.daily, self.latent.path_width, 3 * sizes.width)
        self.decoder = AutoregressiveGRU(sizes.width, sizes.layers, sizes.outputs)

    def encode(self, conditions: Conditions, runs: Tensor) -> Tensor:
        drive = self.encoder_input(conditions.by_day(), runs)
        return self.code(self.encoder(drive.flatten(1, 2))).unflatten(1, runs.shape[1:3])

    def decode(self, conditions: Conditions, paths: Tensor, step_size: Tensor) -> Tensor:
        drive = self.decoder_input(conditions.by_day(), paths).flatten(1, 2)
        start = conditions.start.repeat_interleave(paths.shape[2], dim=0)
        return self.decoder(drive, start, step_size).unflatten(1, paths.shape[1:3])

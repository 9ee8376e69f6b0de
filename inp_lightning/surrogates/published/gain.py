"""Latent information gain by Monte Carlo, as the paper defines it (section 3.4)."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from inp_lightning.surrogates.gain import BatchGain

LATENTS_PER_CHUNK = 20_000


@dataclass(eq=False)
class MonteCarloLatentGain(BatchGain):
    """E[KL(q(z | predicted runs, runs so far) || q(z | runs so far))], for any group of candidates.

    `codes` (step, candidate, draw, latent) encode one predicted run for each draw of the latent, which stands
    for all `replicates`. The encoder aggregates by a mean, so a group needs only the sum of its codes.
    `context` (step, latent) is the mean code of the `context_runs` so far. `noise` (step, 1, draw, latent)
    drives the latent's path where its steps depend on each other.
    """

    latent: nn.Module
    codes: Tensor
    context: Tensor
    context_runs: int
    replicates: int
    noise: Tensor

    def __post_init__(self) -> None:
        self.candidate_count = self.codes.shape[1]

    def joint(self, groups: Tensor) -> Tensor:
        steps, _, draws, _ = self.codes.shape
        context = self.context[:, None, None]
        share = self.replicates / (self.context_runs + self.replicates * groups.shape[1])
        gains = []
        for chunk in groups.to(self.codes.device).split(max(1, LATENTS_PER_CHUNK // (steps * draws))):
            code = context + share * (self.codes[:, chunk] - context[:, None]).sum(2)
            gains.append(self.latent(code, context, self.noise)[1].mean(-1))
        return torch.cat(gains)

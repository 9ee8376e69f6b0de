"""From the mean code of a set of runs to a Gaussian latent at each step. Steps are the first axis."""

import torch
from torch import Tensor, nn

SMALLEST_DEVIATION = 0.1


def gaussian_divergence(posterior: tuple[Tensor, Tensor], prior: tuple[Tensor, Tensor]) -> Tensor:
    """KL(posterior || prior) of diagonal Gaussians, each a mean and a deviation, summed over the last axis.

    One more run barely moves a mean over thousands, and this form keeps its precision when the two are close.
    """
    log_variance_ratio = 2 * torch.log(posterior[1] / prior[1])
    shift = (posterior[0] - prior[0]) / prior[1]
    return (torch.expm1(log_variance_ratio) - log_variance_ratio + shift.square()).sum(-1) / 2


class GaussianHead(nn.Module):
    def __init__(self, in_width: int, width: int, latent_size: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(in_width, width), nn.SiLU(), nn.Linear(width, 2 * latent_size))

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        mean, spread = self.layers(inputs).to(inputs.dtype).chunk(2, dim=-1)
        return mean, SMALLEST_DEVIATION + (1 - SMALLEST_DEVIATION) * spread.sigmoid()


class LatentPath(nn.Module):
    """Each step's latent depends on that step's code alone."""

    def __init__(self, latent_size: int, width: int) -> None:
        super().__init__()
        self.head = GaussianHead(latent_size, width, latent_size)
        self.path_width = latent_size

    def forward(self, code: Tensor, prior_code: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Paths (step, ..., path_width) drawn given `code`, and their divergence from the `prior_code`'s.

        `noise` is standard normal. The three arguments are (step, ..., latent), and broadcast together.
        """
        mean, deviation = posterior = self.head(code)
        return mean + deviation * noise, gaussian_divergence(posterior, self.head(prior_code)).sum(0)


class RecurrentLatentPath(nn.Module):
    """Each step's latent also depends on those before it, through a state that the decoder sees too.

    This is the transition model of Singh et al. (2019). It is called as `LatentPath` is.
    """

    def __init__(self, latent_size: int, width: int) -> None:
        super().__init__()
        self.transition = nn.GRUCell(latent_size, latent_size)
        self.head = GaussianHead(2 * latent_size, width, latent_size)
        self.path_width = 2 * latent_size

    def forward(self, code: Tensor, prior_code: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        shape = torch.broadcast_shapes(code.shape, prior_code.shape, noise.shape)
        code, prior_code, noise = (part.expand(shape).flatten(1, -2) for part in (code, prior_code, noise))
        state = torch.zeros_like(noise[0])
        steps = []
        for step_code, step_noise in zip(code, noise, strict=True):
            mean, deviation = self.head(torch.cat([step_code, state], dim=-1))
            latent = torch.addcmul(mean, deviation, step_noise)
            steps.append((latent, state, mean, deviation))
            state = self.transition(latent, state).to(latent.dtype)
        latents, states, means, deviations = (torch.stack(parts) for parts in zip(*steps, strict=True))
        prior = self.head(torch.cat([prior_code, states], dim=-1))
        divergence = gaussian_divergence((means, deviations), prior).sum(0)
        return torch.cat([latents, states], dim=-1).unflatten(1, shape[1:-1]), divergence.view(shape[1:-1])

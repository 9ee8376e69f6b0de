"""The noise model of version 1."""

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from inp_lightning.surrogates.stack.uncertainty.residual_bootstrap import ResidualBootstrap
from inp_lightning.surrogates.stack.uncertainty.size_network import describe


class Noise(ResidualBootstrap):
    typical: Tensor
    input_centre: Tensor
    input_size: Tensor
    first: Tensor
    last: Tensor

    def size(self, static: Tensor, curves: Tensor) -> Tensor:
        """The noise's deviation (scenario, day, output) around these stabilised curves."""
        facts = ((describe(curves).permute(2, 0, 1, 3) - self.input_centre) / self.input_size).clamp(-4, 4)
        fixed = pad(static / 2, (0, 1), value=1.0)[None, :, None].expand(*facts.shape[:3], -1)
        hidden = silu(torch.cat([facts, fixed], dim=-1).flatten(1, 2) @ self.first)
        logs = torch.baddbmm(self.last[:, -1:], hidden, self.last[:, :-1])[..., 0].clamp(-5, 3)
        return logs.T.view_as(curves).exp() * self.typical

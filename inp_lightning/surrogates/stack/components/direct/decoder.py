"""A network straight from the inputs to the leading principal components of whole curves."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from inp_lightning.nn.members import group_lasso, member_weights

WIDTH = 24
MOST_COMPONENTS = 12
RIDGE, SKIP_RIDGE, INPUT_SPARSITY = 3.0, 3.0, 50.0  # in units of model.weight_penalty


class CurveNetwork(nn.Module):
    """scores = linear(x) + network(x). Each member has the principal components of its own scenarios."""

    centre: Tensor
    basis: Tensor

    def __init__(self, members: int, inputs: int, columns: int) -> None:
        super().__init__()
        self.components = min(columns, MOST_COMPONENTS)
        self.first = member_weights(members, inputs + 1, WIDTH + self.components)
        self.second = member_weights(members, WIDTH + 1, WIDTH)
        self.last = member_weights(members, WIDTH + 1, self.components)

    @torch.no_grad()
    def fit_basis(self, curves: Tensor, context: Tensor) -> None:
        """From (scenario, column) curves and each member's (member, scenario) context. Training starts anew."""
        shares = (context + 1e-6) / (context + 1e-6).sum(1, keepdim=True)
        centre = (shares @ curves)[:, None]
        bases = []
        for own, middle in zip(shares, centre, strict=True):
            rows = (curves - middle) * own.sqrt()[:, None]
            scores = torch.linalg.eigh((rows @ rows.T).double()).eigenvectors.flip(1)[:, : self.components]
            bases.append(pad(scores.T.to(rows) @ rows, (0, 0, 0, self.components - scores.shape[1])))
        self.register_buffer("centre", centre)
        self.register_buffer("basis", torch.stack(bases))
        for weight in (self.first, self.second):
            weight.normal_(std=weight.shape[1] ** -0.5)
        self.first[..., WIDTH:] = 0
        self.last.zero_()

    def embed(self, inputs: Tensor, members: slice) -> Tensor:
        return pad(inputs, (0, 1), value=1.0) @ self.first[members]

    def decode(self, embedding: Tensor, members: slice) -> Tensor:
        """(member, scenario, column)."""
        second, last = self.second[members], self.last[members]
        hidden = silu(torch.baddbmm(second[:, -1:], silu(embedding[..., :WIDTH]), second[:, :-1]))
        scores = torch.baddbmm(embedding[..., WIDTH:] + last[:, -1:], hidden, last[:, :-1])
        return torch.baddbmm(self.centre[members], scores, self.basis[members])

    def penalty(self) -> Tensor:
        squares = (
            self.first[..., :WIDTH].square().sum() + self.second.square().sum() + self.last.square().sum()
        )
        on_skip = self.first[..., WIDTH:].square().sum()
        return RIDGE * squares + SKIP_RIDGE * on_skip + INPUT_SPARSITY * group_lasso(self.first[:, :-1])

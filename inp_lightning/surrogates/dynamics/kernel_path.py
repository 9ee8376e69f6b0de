"""The smooth path from parameters to curves, which carries whatever the dynamics cannot express.

Each column (a day of an output) is a Gaussian process. All share one Matern 5/2 kernel and have their own
signal and noise, so one eigendecomposition serves them all.
"""

import torch
from torch import Tensor, nn

FIT_COLUMNS = 256


class KernelPath(nn.Module):
    points: Tensor
    lengths: Tensor
    centre: Tensor
    signal: Tensor
    noise: Tensor
    coefficients: Tensor
    inverse_root: Tensor
    noise_ratio: Tensor

    def fit(self, points: Tensor, targets: Tensor, noise: Tensor) -> None:
        """(scenario, input) points, (scenario, column) targets, and each column's variance as observed."""
        points, targets = points.double(), targets.double()
        spread = targets.var(0, correction=0) + 1e-12
        noise = noise.double() + 1e-4 * spread
        centre = targets.mean(0)
        some = slice(None, None, -(-targets.shape[1] // FIT_COLUMNS))
        logs = _most_probable(points, (targets - centre)[:, some], spread[some], noise[some])
        fitted = {"points": points, "lengths": logs[2:].exp(), "centre": centre}
        fitted |= {"signal": spread * logs[0].exp(), "noise": noise * logs[1].exp()}
        for name, value in fitted.items():
            self.register_buffer(name, value)
        self.register_buffer("coefficients", self._coefficients(points, targets - centre))
        self.register_buffer("noise_ratio", (self.noise.sum() / self.signal.sum()).clamp(min=1e-6))
        self.register_buffer("inverse_root", self._inverse_root(points))

    def _coefficients(self, points: Tensor, centred: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(_matern(points, points, self.lengths))
        return vectors @ (vectors.T @ centred / (values.clamp(min=0)[:, None] + self.noise / self.signal))

    def _inverse_root(self, points: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(_matern(points, points, self.lengths))
        return vectors * (values.clamp(min=0) + self.noise_ratio).rsqrt()

    def mean(self, points: Tensor) -> Tensor:
        similarity = _matern(points.double(), self.points, self.lengths)
        return (similarity @ self.coefficients + self.centre).to(points)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """What is still unknown between two sets of points, as a share of each column's signal."""
        explained_left, explained_right = (self._explained(side) for side in (left, right))
        return _matern(left.double(), right.double(), self.lengths) - explained_left @ explained_right.T

    def unknown_share(self, points: Tensor) -> Tensor:
        return (2 - self._explained(points).square().sum(-1)).clamp(min=0).to(points)

    def _explained(self, points: Tensor) -> Tensor:
        return _matern(points.double(), self.points, self.lengths) @ self.inverse_root

    def held_out(self, targets: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and unknown share at the training points that `held` marks, from the others alone."""
        context, centre = self.points[~held], targets[~held].double().mean(0)
        similarity = _matern(self.points[held], context, self.lengths)
        mean = similarity @ self._coefficients(context, targets[~held] - centre) + centre
        unknown = 2 - (similarity @ self._inverse_root(context)).square().sum(-1)
        return mean.to(targets), unknown.clamp(min=0).to(targets)


def _matern(left: Tensor, right: Tensor, lengths: Tensor) -> Tensor:
    """The added 1 stands for doubt about each column's centre."""
    left, right = left / lengths, right / lengths
    squares = left.square().sum(-1)[:, None] + right.square().sum(-1) - 2 * left @ right.T
    distance = (5 * squares.clamp(min=1e-12)).sqrt()
    return (1 + distance + distance.square() / 3) * (-distance).exp() + 1


def _most_probable(points: Tensor, centred: Tensor, spread: Tensor, noise: Tensor) -> Tensor:
    """Logs of the signal's factor, the noise's factor and each length, under a log-normal prior."""
    prior = points.new_zeros(2 + points.shape[1])
    prior[2:] = 0.5 * torch.tensor(max(points.shape[1] / 4, 1.0)).log()  # distances grow with dimension
    logs = prior.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([logs], max_iter=20, line_search_fn="strong_wolfe")
    # Neighbouring days say nearly the same, so all columns together count as three independent ones.
    column_weight = 3 * spread / spread.sum()

    def objective() -> Tensor:
        optimizer.zero_grad()
        bounded = logs.clamp(-8, 8)
        kernel = _matern(points, points, bounded[2:].exp())
        signal, variance = spread * bounded[0].exp(), noise * bounded[1].exp()
        # The gradient is written out, because that of `eigh` fails where eigenvalues coincide.
        with torch.no_grad():
            values, vectors = torch.linalg.eigh(kernel)
            totals = values.clamp(min=0)[:, None] * signal + variance
            rotated = vectors.T @ centred
            value = ((rotated.square() / totals + totals.log()) * column_weight).sum() / 2
            solved = vectors @ (rotated / totals)
            pull = column_weight * signal
            by_kernel = (vectors * (pull / totals).sum(1)) @ vectors.T - (solved * pull) @ solved.T
            by_variance = column_weight * ((1 / totals).sum(0) - solved.square().sum(0))
        linear = (by_kernel * kernel).sum() * (1 + bounded[0] - bounded[0].detach()) + by_variance @ variance
        penalty = (logs - prior).square().sum() / 4
        (linear / 2 + penalty).backward()
        return value + penalty.detach()

    with torch.enable_grad():
        optimizer.step(objective)
    return logs.detach().clamp(-8, 8)

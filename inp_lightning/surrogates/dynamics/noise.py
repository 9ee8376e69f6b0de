"""Simulator noise, apart from what the surrogate does not know.

A small network gives the noise's size. Its shape is borrowed from real runs of nearby scenarios, aligned in
time, so that skew, two humps and the ties between days and outputs carry over with no assumed distribution.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from inp_lightning.nn.dynamics import member_weights
from inp_lightning.nn.soap import SOAP

WIDTH = 12
CURVE_INPUTS = 5
FIT_STEPS = 60
FIT_VALUES = 16_000
DONOR_RUNS = 60
FRESH_SHARE = 0.25  # of the deviation, so that draws are not limited to copies of the donors


def wandering(shape: torch.Size, persistence: Tensor) -> Tensor:
    """Standard normal (..., day, output) noise whose correlation from day to day is (output,) persistence."""
    values = torch.randn(shape[-2], *shape[:-2], shape[-1], device=persistence.device)
    values[1:] *= (1 - persistence.square()).sqrt()
    for day in range(1, len(values)):
        values[day].addcmul_(values[day - 1], persistence)
    return values.movedim(0, -2)


def persistence_of(series: Tensor) -> Tensor:
    """The (output,) correlation between consecutive days of (..., day, output) series."""
    series = series.nan_to_num().flatten(0, -3)
    products = (series[:, 1:] * series[:, :-1]).sum((0, 1))
    squares = (series[:, 1:].square() + series[:, :-1].square()).sum((0, 1)) / 2
    return (products / (squares + 1e-20)).clamp(0, 0.999)


def _progress(curves: Tensor) -> Tensor:
    """How far through its course (scenario, day) each even curve is, from 0 to 1."""
    activity = (curves - curves.amin(1, keepdim=True)).sum(-1)
    pace = activity + 0.2 * activity.mean(1, keepdim=True) + 1e-9
    return (pace.cumsum(1) - pace / 2) / pace.sum(1, keepdim=True)


class NoiseModel(nn.Module):
    """All curves and deviations are in even units."""

    typical: Tensor
    input_centre: Tensor
    input_size: Tensor
    shapes: Tensor
    died_out: Tensor
    has_run: Tensor
    progress: Tensor
    persistence: Tensor

    def __init__(self, static: int, outputs: int) -> None:
        super().__init__()
        # Fitted by `fit` once the curves are known, so the round's optimiser leaves them alone.
        self.first = member_weights(outputs, CURVE_INPUTS + static + 1, WIDTH).requires_grad_(False)
        self.last = member_weights(outputs, WIDTH + 1, 1, gain=0.1).requires_grad_(False)

    def _describe(self, curves: Tensor) -> Tensor:
        """(output, scenario, day, input) facts about each day that the noise may depend on."""
        days = torch.arange(1, curves.shape[1] + 1, device=curves.device)[:, None].expand_as(curves)
        slope = torch.gradient(curves, dim=1)[0] if curves.shape[1] > 1 else torch.zeros_like(curves)
        level = (curves.abs() + 1e-3).log()
        facts = [level, slope, slope.abs(), (curves.abs().cumsum(1) / days + 1e-3).log(), days.log()]
        return torch.stack(facts, dim=-1).permute(2, 0, 1, 3)

    def _inputs(self, static: Tensor, curves: Tensor) -> Tensor:
        facts = ((self._describe(curves) - self.input_centre) / self.input_size).clamp(-4, 4)
        fixed = pad(static / 2, (0, 1), value=1.0)[None, :, None].expand(*facts.shape[:3], -1)
        return torch.cat([facts, fixed], dim=-1).flatten(1, 2)

    def _log_size(self, inputs: Tensor, first: Tensor, last: Tensor) -> Tensor:
        return torch.baddbmm(last[:, -1:], silu(inputs @ first), last[:, :-1])[..., 0].clamp(-5, 3)

    def size(self, static: Tensor, curves: Tensor) -> Tensor:
        """The noise's deviation (scenario, day, output) around these curves."""
        logs = self._log_size(self._inputs(static, curves), self.first, self.last)
        return logs.T.view_as(curves).exp() * self.typical

    def fit(self, static: Tensor, curves: Tensor, deviations: Tensor, died_out: Tensor) -> None:
        """`deviations` are (scenario, replicate, day, output), NaN where unknown."""
        variances = deviations.square().nanmean(1)
        facts = self._describe(curves)
        self.register_buffer("typical", variances.nanmean((0, 1)).nan_to_num().sqrt())
        self.register_buffer("input_centre", facts.mean((1, 2), keepdim=True))
        self.register_buffer("input_size", facts.std((1, 2), keepdim=True, correction=0) + 1e-6)
        targets = (variances / self.typical.square()).flatten(0, 1).T
        self._fit_size(self._inputs(static, curves), targets, len(curves))
        shapes = deviations / (self.size(static, curves)[:, None] + 1e-20)
        self.register_buffer("has_run", ~deviations.isnan().flatten(2).all(-1))
        self.register_buffer("shapes", torch.where(variances[:, None] > 0, shapes, torch.nan))
        self.register_buffer("died_out", died_out)
        self.register_buffer("progress", _progress(curves))
        self.register_buffer("persistence", persistence_of(shapes))

    def _fit_size(self, inputs: Tensor, targets: Tensor, scenarios: int) -> None:
        weights = [weight.detach().clone().requires_grad_() for weight in (self.first, self.last)]
        optimizer = SOAP(weights, lr=0.05)
        with torch.enable_grad():
            for step in range(FIT_STEPS):
                rows = torch.randperm(targets.shape[1])[: max(FIT_VALUES // len(targets), 256)]
                logs, target = self._log_size(inputs[:, rows], *weights), targets[:, rows]
                misfit = (logs + target.nan_to_num() * (-2 * logs).exp() / 2) * ~target.isnan()
                penalty = 0.02 / scenarios * sum(weight.square().sum() for weight in weights)
                optimizer.param_groups[0]["lr"] = 0.05 * min(1, 2 * (1 - step / FIT_STEPS))
                optimizer.zero_grad()
                (misfit.mean(1).sum() + penalty).backward()
                optimizer.step()
        self.first.copy_(weights[0])
        self.last.copy_(weights[1])

    def draw(self, static: Tensor, curves: Tensor, distances: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Deviations (scenario, count, day, output), and where each draw has died out.

        `distances` (scenario, training scenario) decide whose runs are borrowed.
        """
        runs_each = max(int(self.has_run.sum(1).float().mean()), 1)
        neighbours = min(max(DONOR_RUNS // runs_each, 3), distances.shape[1])
        nearest = distances.topk(neighbours, largest=False).indices
        closeness = torch.linspace(1, 1 / neighbours, neighbours, device=curves.device)[:, None]
        chances = (closeness * self.has_run[nearest]).flatten(1) + 1e-12
        picks = torch.multinomial(chances, count, replacement=True)
        neighbour, replicate = picks // self.has_run.shape[1], picks % self.has_run.shape[1]

        boundaries = (self.progress[:, 1:] + self.progress[:, :-1]) / 2
        wanted = _progress(curves)[:, None].expand(-1, neighbours, -1).contiguous()
        aligned = torch.searchsorted(boundaries[nearest], wanted)
        rows = torch.arange(len(curves), device=curves.device)[:, None]
        donor = (nearest[rows, neighbour][..., None], replicate[..., None], aligned[rows, neighbour])
        borrowed = self.shapes[donor]
        fresh = wandering(borrowed.shape, self.persistence)
        mixed = (1 - FRESH_SHARE**2) ** 0.5 * borrowed + FRESH_SHARE * fresh
        shapes = torch.where(borrowed.isnan(), fresh, mixed)
        return shapes * self.size(static, curves)[:, None], self.died_out[donor]

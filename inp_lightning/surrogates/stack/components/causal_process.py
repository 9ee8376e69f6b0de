"""A Gaussian process for each day, over the parameters and what the inputs have done by then."""

import math

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.surrogates.gp.kernel import BandKernel
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import Component, CrossValidated, Curves, Settings
from inp_lightning.surrogates.stack.fitted import DAILY_PROCESS_HANDICAP
from inp_lightning.surrogates.stack.folds import FOLDS, outside_each_fold, sample_rows
from inp_lightning.surrogates.stack.timing.view import history_width, places_of
from inp_lightning.surrogates.units import OutputUnits

FEWEST_SCENARIOS, MOST_SCENARIOS, MOST_COEFFICIENTS = 2, 600, 100_000_000
STEPS, LEARNING_RATE, FITTED_DAYS, FITTED_SCENARIOS = 30, 0.25, 6, 64
SMOOTHNESS = 2.5
LEFT_OUT = 1e8  # the noise of a scenario that a fold's process must not see
VALUES_PER_PASS = 2_000_000


class CausalProcess(Component):
    """Days share one kernel. Each fold has its own, and the folds' processes are the members."""

    label = "a Gaussian process for each day"
    is_causal = True
    handicap = DAILY_PROCESS_HANDICAP

    points: Tensor  # (day, scenario, column)
    coefficients: Tensor  # (day, fold and then all, scenario, output)
    centre: Tensor  # (day, fold and then all, 1, output)

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.units, self.steps = OutputUnits(), math.ceil(settings.effort * STEPS)
        self.values = len(problem.days) * len(problem.outputs)
        width = problem.space.feature_count + history_width(settings.inputs)
        self.kernel = BandKernel(FOLDS + 1, width, 0, SMOOTHNESS).requires_grad_(False)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        return settings.inputs > 0

    def accepts(self, scenarios: int) -> bool:
        is_small = (FOLDS + 1) * scenarios * self.values <= MOST_COEFFICIENTS
        return FEWEST_SCENARIOS <= scenarios <= MOST_SCENARIOS and is_small

    def finish(self) -> CrossValidated:
        training = self.training_set
        self.units.fit(training.outputs, training.means)
        curves = self.units.encode(training.means).double().transpose(0, 1)[:, None]
        seen = outside_each_fold(training.folds).to(curves)[..., None]
        centre = (curves * seen).sum(2, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
        points = self._points(training.inputs)
        targets = (curves - centre) * seen
        noise = LEFT_OUT * (1 - seen[..., 0])
        self._fit_kernel(points, targets, noise)
        size = max(VALUES_PER_PASS // ((FOLDS + 1) * len(training) ** 2), 1)
        parts = zip(points.split(size), targets.split(size), strict=True)
        solved = [torch.cholesky_solve(known, self._root(days, noise)) for days, known in parts]
        for name, value in {"points": points, "centre": centre, "coefficients": torch.cat(solved)}.items():
            self.register_buffer(name, value)
        fitted = self._predict(training.inputs, slice(None))
        return CrossValidated(
            fitted[training.folds, torch.arange(len(training), device=seen.device)], fitted[-1]
        )

    def _fit_kernel(self, points: Tensor, targets: Tensor, noise: Tensor) -> None:
        """By the evidence of a few days, with each day's and output's scale profiled out."""
        spread = targets[:, -1].square().mean((1, 2)).sqrt().cumsum(0)
        shares = (torch.arange(FITTED_DAYS).to(spread) + 0.5) / FITTED_DAYS
        days = torch.searchsorted(spread, shares * spread[-1]).clamp(max=len(points) - 1)
        rows = sample_rows(points.shape[1], FITTED_SCENARIOS, points.device)
        points, targets, noise = points[days][:, rows], targets[days][:, :, rows], noise[:, rows]
        counts = (noise == 0).sum(1)
        self.kernel.requires_grad_().reset()
        optimizer = torch.optim.Adam(self.kernel.parameters(), LEARNING_RATE)
        with torch.enable_grad():
            for step in range(self.steps):
                optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(1, 2 * (1 - step / self.steps))
                root = self._root(points, noise)
                squares = torch.linalg.solve_triangular(root, targets, upper=False).square().sum(2)
                misfit = counts / 2 * (squares + 1e-12).log().mean(-1)
                complexity = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
                ((misfit + complexity).sum() / 2 - self.kernel.log_prior()).backward()
                optimizer.step()
                optimizer.zero_grad()
        self.kernel.requires_grad_(False)

    def _points(self, inputs: Inputs) -> Tensor:
        return places_of(inputs).double().transpose(0, 1) / 2

    def _root(self, points: Tensor, noise: Tensor) -> Tensor:
        covariance = self.kernel(points[:, None], points[:, None])
        return torch.linalg.cholesky(covariance + (self.kernel.nugget[:, None] + noise).diag_embed())

    def _predict(self, inputs: Inputs, members: slice) -> Tensor:
        """(member, scenario, day, output)."""
        size = max(VALUES_PER_PASS // ((FOLDS + 1) * len(inputs) * self.points.shape[1]), 1)
        parts = zip(
            *(each.split(size) for each in (self._points(inputs), self.points, self.coefficients)),
            strict=True,
        )
        curves = torch.cat([self.kernel(new[:, None], old[:, None]) @ weights for new, old, weights in parts])
        return self.units.decode((curves + self.centre)[:, members].permute(1, 2, 0, 3).float())

    def curves(self, inputs: Inputs) -> Curves:
        curves = self._predict(inputs, slice(None))
        return Curves(curves[-1], curves[:-1])

"""A surrogate whose outputs are transformed as the observed ones are: differenced, delayed and under-reported."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from inp_lightning.calibration.observation.model import ObservationModel, Part
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Runs
from inp_lightning.data.space import Parameter, ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.inputs import Inputs

DELAY_SHAPE = 4  # of the negative binomial: a mean of 5 days has a deviation of 3.4
LONGEST_DELAY = 5  # times the largest mean, and that many steps more
SETTLED_SHARE = 0.9  # of a day's reports, which must come from simulated days for it to be fitted


class ObservedView(Surrogate):
    """`source` with running totals as rises where those were observed, then delayed and thinned as reports are.

    `space` has the source's ranges. The shares and delays that are to be inferred follow its parameters.
    """

    def __init__(
        self, source: Surrogate, space: ParameterSpace, observed: Observed, model: ObservationModel
    ) -> None:
        problem = source.problem
        shares, delays = (
            model.parts(key, problem, observed) for key in ("reported_share", "reporting_delay")
        )
        inferred = tuple(
            {
                part.name: part
                for part in (*shares.values(), *delays.values())
                if isinstance(part, Parameter)
            }.values()
        )
        super().__init__(
            replace(problem, space=replace(space, parameters=space.parameters + inferred), bounds={})
        )
        self.source, self.shares, self.delays, self.inferred = source, shares, delays, inferred
        self.is_rise = np.isin(problem.outputs, observed.rises)
        self.weekday_factors = model.weekday_factors(problem, observed)
        steps = np.diff(problem.days) * observed.unit_days
        if delays and not (len(steps) and np.allclose(steps, steps[0])):
            raise UserError(
                "reporting_delay needs a simulator with several, evenly spaced days. Leave it out."
            )
        self.step_days = float(steps[0]) if len(steps) else 1.0
        self.to(source.device).train(source.training)
        trained = source.trained_values.cpu().numpy()
        # The published estimators start from the spread of these.
        filler = ParameterSpace(inferred).design(len(trained), seed=0) if inferred else trained[:, :0]
        self.keep("trained_values", torch.tensor(np.hstack([trained, filler])))

    def condition(self, runs: Runs) -> None:
        raise NotImplementedError("A view is not trained.")

    def loss(self, scenario_indices: Tensor) -> Tensor:
        raise NotImplementedError("A view is not trained.")

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return self.seen(self.source.possible(self.source.mean_curves(self._own(inputs)))[:, None], inputs)[
            :, 0
        ]

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        return self.seen(
            self.source.possible(self.source.draw_runs(self._own(inputs), count), are_runs=True), inputs
        )

    def draw_means(self, inputs: Inputs, count: int, seed: int = 0) -> Tensor:
        return self.seen(self.source.draw_means(self._own(inputs), count, seed), inputs)

    def _own(self, inputs: Inputs) -> Inputs:
        return replace(inputs, features=inputs.features[:, : self.source.problem.space.feature_count])

    def reports(self, runs: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """`seen` for real (run, day, output) runs, at their own `values` or else at typical shares and delays."""
        inputs = self.inputs(np.repeat(self._typical, len(runs), axis=0) if values is None else values)
        return self.seen(torch.tensor(runs[:, None]).to(inputs.features), inputs)[:, 0].cpu().double().numpy()

    def seen(self, curves: Tensor, inputs: Inputs) -> Tensor:
        """Map the source's (scenario, draw, day, output) curves to this view's."""
        if self.is_rise.any():
            rises = curves.diff(dim=-2, prepend=torch.zeros_like(curves[..., :1, :]))
            curves = torch.where(torch.tensor(self.is_rise, device=curves.device), rises, curves)
        if self.delays or self.shares:
            series = list(curves.unbind(-1))
            for output, delay in self.delays.items():
                series[output] = _delayed(series[output], self._delay_shares(delay, inputs))
            for output, share in self.shares.items():
                series[output] = series[output] * self._value(share, inputs)[..., None]
            curves = torch.stack(series, dim=-1)
        if self.weekday_factors is not None:
            curves = curves * torch.tensor(self.weekday_factors[:, None]).to(curves)
        return curves

    @property
    def _typical(self) -> np.ndarray:
        return self.problem.space.from_quantiles(np.full((1, len(self.problem.space)), 0.5))

    @property
    def unsettled_days(self) -> np.ndarray:
        """For each output, the first steps whose reports would hold much from before the simulation."""
        steps = np.zeros(len(self.problem.outputs), int)
        for output, delay in self.delays.items():
            shares = self._delay_shares(delay, self.inputs(self._typical))[0]
            steps[output] = int((shares.cumsum(0) < SETTLED_SHARE).sum())
        # The first rise of a running total may hold a starting count.
        return steps + self.is_rise

    def _value(self, part: Part, inputs: Inputs) -> Tensor:
        """(scenario, 1)"""
        if not isinstance(part, Parameter):
            return inputs.features.new_tensor(part).expand(len(inputs), 1)
        unit = inputs.features[:, self.inferred.index(part) - len(self.inferred), None]
        return (
            part.low * (part.high / part.low) ** unit
            if part.kind == "log"
            else part.low + unit * (part.high - part.low)
        )

    def _delay_shares(self, delay: Part, inputs: Inputs) -> Tensor:
        """(scenario, steps late)"""
        if isinstance(delay, tuple):
            return inputs.features.new_tensor(delay).expand(len(inputs), -1)
        largest = (delay.high if isinstance(delay, Parameter) else delay) / self.step_days
        lags = torch.arange(math.ceil(LONGEST_DELAY * (largest + 1)), device=inputs.features.device)
        odds = (self._value(delay, inputs) / self.step_days / DELAY_SHAPE).clamp(min=1e-9)
        return (
            (lags + DELAY_SHAPE).lgamma() - (lags + 1).lgamma() + lags * (odds / (1 + odds)).log()
        ).softmax(-1)


def _delayed(series: Tensor, shares: Tensor) -> Tensor:
    """Convolve (scenario, draw, day) with (scenario, steps late) shares. Earlier days were as the first."""
    padded = torch.cat([series[..., :1].expand(-1, -1, shares.shape[1] - 1), series], dim=-1)
    delayed = torch.nn.functional.conv1d(
        padded.transpose(0, 1), shares.flip(1)[:, None].to(series), groups=len(series)
    )
    return delayed.transpose(0, 1)

"""Policies side by side, each on the same draws of the other parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from inp_lightning.calibration.draws import WithCovariates, epistemic_draws, one_run_each
from inp_lightning.data.reading.output_columns import with_place_columns
from inp_lightning.data.runs import Problem, Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError
from inp_lightning.surrogates.base import VALUES_PER_DRAW, Surrogate

GROUPS, EPISTEMIC_DRAWS = 20, 20  # of the posterior's draws, and of the surrogate's error in each group
COVARIATE_DRAWS = 40  # distinct ones, where each scenario's covariates must be worked out
POLICIES_AT_ONCE = 16
MOST_VALUES = 300_000_000
SUMMARIES: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "max": np.max,
    "last": lambda curves, axis: curves.take(-1, axis),
}


def check_size(problem: Problem, policies: int, draws: int) -> None:
    if (
        size := policies * draws * (len(problem.days) * len(problem.outputs) + len(problem.space))
    ) > MOST_VALUES:
        raise UserError(
            f"{policies:,} policies on {draws:,} draws make {size:,} values, over {MOST_VALUES:,}. "
            "Lower draws, or split the scenarios."
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """Policies under a posterior. `values` is (policy, draw, parameter), and the first policy is the baseline.

    Differences are between expected runs, paired on the same draw of the parameters and of the surrogate's own error.
    Uncertainty that the policies share therefore cancels, and the noise of single runs is left out.
    `check` sets real runs beside the differences, if any were asked for.
    """

    surrogate: Surrogate
    values: np.ndarray
    with_covariates: WithCovariates
    seed: int
    check: pd.DataFrame | None = None
    inputs: np.ndarray | None = None
    """(policy, day, input) courses, as in `Scenarios`."""
    stand_ins: np.ndarray | bool = False
    """Which (policy, parameter) values do not matter, since a course takes their place."""

    def _scenarios(self, policy: int) -> Scenarios:
        scenarios = self.with_covariates(self.values[policy])
        if self.inputs is None:
            return scenarios
        return replace(scenarios, inputs=self.inputs[[policy]].repeat(len(scenarios), axis=0))

    @cached_property
    def runs(self) -> np.ndarray:
        """A new run (policy, draw, day, output) of each policy on each draw."""
        policies = map(self._scenarios, range(len(self.values)))
        return np.stack([one_run_each(self.surrogate, each, self.seed) for each in policies])

    @cached_property
    def expected(self) -> np.ndarray:
        """The expected run (policy, draw, day, output)."""
        policies = range(len(self.values))
        curves = np.concatenate(
            [self._expected(policies[at : at + POLICIES_AT_ONCE]) for at in policies[::POLICIES_AT_ONCE]]
        )
        # Some models draw each scenario's error independently, even where two are the same.
        is_baseline = (self.values == self.values[0]).all((1, 2))
        if self.inputs is not None:
            is_baseline &= [np.array_equal(each, self.inputs[0], equal_nan=True) for each in self.inputs]
        curves[is_baseline] = curves[0]
        return curves

    def _expected(self, policies: range) -> np.ndarray:
        problem, draws = self.surrogate.problem, self.values.shape[1]
        whole, parts = Scenarios.join([self._scenarios(each) for each in policies]), []
        size = min(len(self.values), POLICIES_AT_ONCE) * len(problem.days) * len(problem.outputs)
        for at, rows in enumerate(np.array_split(np.arange(draws), min(GROUPS, draws))):
            scenarios = whole[(draws * np.arange(len(policies))[:, None] + rows).ravel()]
            # The tails of an interval need many draws of the error, so each row takes its own where memory allows.
            count = max(min(len(rows), EPISTEMIC_DRAWS, VALUES_PER_DRAW // (len(rows) * size)), 1)
            drawn = epistemic_draws(self.surrogate, scenarios, count, derive_seed(self.seed, "expected", at))
            own = np.arange(len(scenarios)), np.tile(np.arange(len(rows)) % count, len(policies))
            curves = self.surrogate.predict_mean(scenarios) if drawn is None else drawn[own]
            parts.append(curves.reshape(len(policies), len(rows), *curves.shape[1:]))
        return np.concatenate(parts, axis=1)

    @property
    def difference(self) -> pd.DataFrame:
        """Each later policy minus the first: a row for each day and output."""
        problem, days = self.surrogate.problem, np.array(self.surrogate.problem.days)
        days = days if (days % 1).any() else days.astype(int)
        return with_place_columns(
            _table(self.expected[1:] - self.expected[0], day=days, output=problem.outputs), problem
        )

    @property
    def summary(self) -> pd.DataFrame:
        """The differences in each output's `sum`, `max` and `last` value. `chance_lower` is that of one below 0."""
        totals = np.stack([summarise(self.expected, axis=2) for summarise in SUMMARIES.values()], axis=-1)
        gaps = totals[1:] - totals[0]
        table = _table(gaps, output=self.surrogate.problem.outputs, summary=list(SUMMARIES))
        table.insert(3, "baseline", np.resize(totals[0].mean(0), len(table)))
        return with_place_columns(
            table.assign(chance_lower=(gaps < 0).mean(1).ravel()), self.surrogate.problem
        )


def _table(gaps: np.ndarray, **axes: object) -> pd.DataFrame:
    """From (policy, draw, ...) differences."""
    grid = pd.MultiIndex.from_product([range(1, len(gaps) + 1), *axes.values()], names=["scenario", *axes])
    q05, median, q95 = np.quantile(gaps, [0.05, 0.5, 0.95], axis=1)
    columns = {"mean": gaps.mean(1), "median": median, "std": gaps.std(1), "q05": q05, "q95": q95}
    return grid.to_frame(index=False).assign(**{name: each.ravel() for name, each in columns.items()})

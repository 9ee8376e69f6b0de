"""A comparison's differences, measured on real runs that share their seeds (common random numbers)."""

import numpy as np
import pandas as pd
import scipy

from inp_lightning.calibration.checks.truths import real_runs
from inp_lightning.calibration.draws import epistemic_draws
from inp_lightning.data.seeds import derive_seed
from inp_lightning.decisions.comparison import SUMMARIES, Comparison
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.totals import totalled

REPLICATES = 2  # of each draw, which tell the simulator's noise from the posterior's spread
FEWEST_DRAWS = 3
SAMPLED_RUNS, EPISTEMIC_DRAWS = 200, 50
LEVEL = 0.9
SURPRISE = 0.05  # the chance of any disagreement in a table, where the surrogate is right
ROUNDING = 1e-5  # of the baseline, since surrogates have single precision


def shared_columns(comparison: Comparison) -> np.ndarray:
    """Whether each parameter is the same under all policies."""
    return np.asarray((comparison.values == comparison.values[0]).all((0, 1)))


def check_differences(comparison: Comparison, runner: Runner, runs: int) -> pd.DataFrame:
    """A row for each later policy, output and summary, from at most so many `runs`."""
    problem = comparison.surrogate.problem
    distinct, policy_of = np.unique(comparison.values, axis=0, return_inverse=True)
    least = FEWEST_DRAWS * REPLICATES * len(distinct)
    if len(distinct) < 2:
        raise UserError("Real runs check the differences between scenarios. Give at least two that differ.")
    if runs < least:
        raise UserError(
            f"loop.runs is {runs}, and {len(distinct)} scenarios need at least {least}. Raise it."
        )
    # One order whatever the budget, so that a larger one builds on the runs of a smaller.
    order = np.random.default_rng(derive_seed(comparison.seed, "paired")).permutation(distinct.shape[1])
    order = order[runner.simulator.space.allows(distinct[:, order]).all(0)]
    if not len(order):
        raise UserError("On every draw, some scenario breaks a constraint of the simulator. Leave it out.")
    values = distinct[:, np.resize(order, runs // (REPLICATES * len(distinct)))]
    runner.seed_columns = shared_columns(comparison)
    curves = real_runs(runner, problem, values.repeat(REPLICATES, axis=1).reshape(-1, values.shape[-1]))
    real = _summaries(problem.totals(curves).reshape(*values.shape[:2], REPLICATES, len(problem.days), -1))
    ran = ~np.isnan(curves).all((1, 2)).reshape(real.shape[:3]).any((0, 2))
    if ran.sum() < FEWEST_DRAWS:
        raise UserError(
            f"Too many runs failed to compare the scenarios. See failures.csv in {runner.folder}."
        )
    predicted, errors = _predicted(comparison, values[:, ran])
    table = _table(real[policy_of][:, ran], predicted[policy_of], errors[policy_of], problem.totalled.outputs)
    for row in table[~table["agrees"]].head(1).itertuples():
        notify(
            f"The real runs contradict {(~table['agrees']).sum()} of {len(table)} differences. For scenario "
            f"{row.scenario}, {row.summary}({row.output}) differs by {row.real:.4g}, and the surrogate says "
            f"{row.predicted:.4g}. Trust the real runs, or train on more."
        )
    return table


def _summaries(curves: np.ndarray) -> np.ndarray:
    """Map (..., day, output) to (..., output, summary)."""
    return np.stack([summarise(curves, axis=-2) for summarise in SUMMARIES.values()], axis=-1)


def _predicted(comparison: Comparison, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The surrogate's mean summaries (policy, draw, ...), and epistemic draws (policy, sample, ...) of their mean.

    The means are of sampled runs, as the peak of a run lies above that of the expected curve.
    """
    surrogate, means, epistemic = comparison.surrogate, [], []
    for at, draw in enumerate(values.swapaxes(0, 1)):
        scenarios, seed = comparison.with_covariates(draw), derive_seed(comparison.seed, "paired", at)
        sampled = _summaries(totalled(surrogate).predict(scenarios, SAMPLED_RUNS, seed).draws)
        means.append(sampled.mean(1))
        curves = epistemic_draws(surrogate, scenarios, EPISTEMIC_DRAWS, comparison.seed)
        epistemic.append(
            np.zeros_like(sampled) if curves is None else _summaries(surrogate.problem.totals(curves))
        )
    return np.stack(means, axis=1), np.mean(epistemic, axis=0)


def _table(
    real: np.ndarray, predicted: np.ndarray, errors: np.ndarray, outputs: tuple[str, ...]
) -> pd.DataFrame:
    """`real` is (policy, draw, replicate, output, summary)."""
    draws, gaps, expected = real.shape[1], (real[1:] - real[0]).mean(2), predicted[1:] - predicted[0]
    mean = gaps.mean(1)
    half_width = scipy.stats.t.ppf((1 + LEVEL) / 2, draws - 1) * gaps.std(1, ddof=1) / draws**0.5
    doubt = np.sqrt((gaps - expected).var(1, ddof=1) / draws + (errors[1:] - errors[0]).var(1))
    allowed = scipy.stats.t.isf(SURPRISE / 2 / mean.size, draws - 1) * doubt + ROUNDING * np.abs(
        real[0]
    ).mean((0, 1))
    noise = real - real.mean(2, keepdims=True)
    apart, paired = (noise[1:] ** 2 + noise[0] ** 2).sum((1, 2)), ((noise[1:] - noise[0]) ** 2).sum((1, 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = apart / paired
    columns = {
        "predicted": expected.mean(1),
        "real": mean,
        "real_q05": mean - half_width,
        "real_q95": mean + half_width,
        "agrees": ~(np.abs(mean - expected.mean(1)) > allowed),
        "pairing_gain": gain,
    }
    grid = pd.MultiIndex.from_product(
        [range(1, len(real)), outputs, list(SUMMARIES)], names=["scenario", "output", "summary"]
    )
    table = grid.to_frame(index=False).assign(**{name: each.ravel() for name, each in columns.items()})
    return table.assign(pairs=draws * REPLICATES)

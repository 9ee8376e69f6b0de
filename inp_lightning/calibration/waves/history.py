"""Calibration in waves, as in history matching: simulate, rule out what cannot fit, and simulate in what is left.

After each wave a local emulator is fitted, and the next wave's scenarios are drawn from a widened posterior. Its
runs then show how sure that emulator may be. The last runs are made at draws from the final posterior, and only check
it. Each wave's scenarios are noted before they run. All else is worked out again from the stored runs, so a study
resumes, and can be extended.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from inp_lightning.calibration.failures import FailureRegion
from inp_lightning.calibration.inference.fitting import FitSettings, Fitting
from inp_lightning.calibration.result import Calibration
from inp_lightning.calibration.waves.emulator import LocalEmulator, single_runs
from inp_lightning.calibration.waves.likelihood_power import PowerTrial, best_power
from inp_lightning.calibration.waves.non_implausible import NonImplausibleRegion
from inp_lightning.calibration.waves.results import RunCheck, Wave
from inp_lightning.calibration.waves.run_check import check_on_runs
from inp_lightning.calibration.waves.spending import WavePlan
from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.data.observed.reader import Observed
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.candidates import unseen

FORMAT_VERSION = 1
FEWEST_RUNS = 12
CHECK_SHARE, CHECK_RUNS = 0.05, (3, 30)
MOST_WAVES = 10
RUNS_PER_PARAMETER, SMALLEST_WAVE = 5, 12
FIRST_WAVE = 2  # times the size of the others
POWER = 0.3  # on the likelihood, which leaves a region about twice as wide as the posterior
CLOUD_DRAWS = 400
PRIOR_DRAWS = 2**15  # behind the share of the prior that is left
FEWEST_RESULTS = 4
MOST_OUTSIDE = 0.1  # of the final draws, beyond the last wave's region

Simulate = Callable[[np.ndarray, int], Runs]
"""Maps a wave's `rows` and its number to its runs, without those that failed."""
Read = Callable[[np.ndarray], tuple[Problem, Observed]]
"""Gives the problem and the observations, in the light of the (run, day, output) runs so far."""


def wave_sizes(budget: int, dimension: int, checks: bool = True) -> tuple[int, int]:
    """The runs of a usual wave, and of the final check."""
    check = int(np.clip(round(CHECK_SHARE * budget), *CHECK_RUNS)) if checks else 0
    shares = np.clip((budget - check) // max(RUNS_PER_PARAMETER * dimension, SMALLEST_WAVE), 3, MOST_WAVES)
    return math.ceil((budget - check) / shares), check


class Waves:
    """`record` is the file that notes each wave's scenarios. `on_wave` is told of each wave as it ends."""

    def __init__(
        self,
        space: ParameterSpace,
        settings: FitSettings,
        simulate: Simulate,
        record: Path | None = None,
        failing: FailureRegion | None = None,
        on_wave: Callable[[Wave], None] = lambda wave: None,
    ) -> None:
        if settings.method != "smc":
            raise UserError(
                f"method={settings.method} needs a trained surrogate over parameters alone. Use method=smc."
            )
        self.space, self.settings, self.simulate = settings.space(space), settings, simulate
        self.record, self.failing, self.on_wave = record, failing, on_wave
        noted = read_versioned_json(record, FORMAT_VERSION) if record and record.exists() else {"waves": []}
        cheap = noted.get("cheap") or [[]] * len(noted["waves"])
        self.planned = [WavePlan.from_json(*each) for each in zip(noted["waves"], cheap, strict=True)]
        self.epoch, self.kept = noted.get("epoch", ""), WavePlan.of(np.empty((0, len(space))))
        self.with_others: Callable[[Runs], Runs] = lambda runs: runs
        self.uses_others: bool | None = None
        self.costs: tuple[float, ...] = (1.0,)
        """Of each fidelity. The first `timed` scenarios of the design have run at each, to measure that."""
        self.timed = 0
        self.done: list[Runs] = []
        self.non_implausible: NonImplausibleRegion | None = None

    def begin_again(self, epoch: str, kept: WavePlan) -> None:
        """After the parameters or the simulator have changed. The `kept` runs become part of the first wave."""
        self.planned, self.epoch, self.kept = [], epoch, kept

    def design(self, count: int) -> np.ndarray:
        return self.space.design(max(count, 1), derive_seed(self.settings.seed, "first wave"))[:count]

    def first_wave(self, budget: int, checks: bool = True) -> WavePlan:
        if self.planned:
            return self.planned[0]
        left = max(budget - self.kept.cost(self.costs), 0)
        size = wave_sizes(left, sum(not each.is_fixed for each in self.space), checks)[0]
        cost = min(max(FIRST_WAVE * size, 1), left)
        return self.kept + WavePlan.dealt(self.design, cost, self.costs, self.timed)

    @property
    def spent(self) -> int:
        return sum(each.cost(self.costs) for each in self.planned[: len(self.done)])

    def calibrate(self, budget: int, read: Read, checks: bool = True) -> Calibration:
        """Spend up to `budget` runs. What an earlier call planned is run in any case."""
        size, check = wave_sizes(budget, sum(not each.is_fixed for each in self.space), checks)
        if (planned := sum(each.cost(self.costs) for each in self.planned)) > budget:
            notify(f"This study already has {planned} runs, more than the budget. All are kept.")
        if self.planned[1:] and planned > budget - check:
            # The last runs that are planned, or the few that can still be paid for, are the check.
            check = budget - planned if planned < budget else len(self.planned[-1].own)
        elif planned > budget - check:
            check = max(budget - planned, 0)
        end, waves, plan = max(budget, planned) - check, [], self.first_wave(budget, checks)
        trial: PowerTrial | None = None
        scores: list[np.ndarray] = []
        while True:
            self._run(plan)
            scores += [trial.scores(self.done[-1])] if trial else []
            fitting = self._fitting(read)
            if self.spent >= end:
                break
            trial = self._narrowed(fitting)
            self.non_implausible = trial.non_implausible
            waves.append(self._described(self.non_implausible))
            left, spread = end - self.spent, partial(_spread, self.non_implausible.draws)
            costs = self.costs if self.uses_others else self.costs[:1]  # cheap runs go on while they help
            plan = WavePlan.dealt(spread, left if left < 1.5 * size else size, costs)
        calibration = fitting.calibration(best_power(scores))
        own = calibration.values[..., : len(self.space)]
        remarks = self._remarks(own)
        waves.append(
            self._described(NonImplausibleRegion.around(self.space, own.reshape(-1, len(self.space))))
        )
        checked = self._check(fitting, calibration.values, check) if check else None
        remarks += checked.findings if checked else []
        return replace(
            calibration, remarks=(*calibration.remarks, *remarks), waves=tuple(waves), check=checked
        )

    def _run(self, plan: WavePlan) -> WavePlan:
        """Simulate the next wave: as it was planned before, or else by this plan."""
        if len(self.planned) == len(self.done):
            self.planned.append(plan)
            if self.record:
                own = [each.own.tolist() for each in self.planned]
                cheap = [each.cheap.tolist() for each in self.planned]
                noted = {"waves": own, "cheap": cheap, "epoch": self.epoch}
                write_versioned_json(self.record, noted, FORMAT_VERSION)
        plan = self.planned[len(self.done)]
        self.done.append(self.simulate(plan.rows, len(self.done)))
        return plan

    def _fitting(self, read: Read) -> Fitting:
        runs = self.with_others(Runs.join(self.done))
        tried = np.concatenate([each.own for each in self.planned[: len(self.done)]])
        values, curves = single_runs(runs)
        if len(values) < FEWEST_RESULTS:
            raise UserError(
                f"Only {len(values)} of {len(tried)} runs gave a result. Narrow the ranges to where the simulator runs."
            )
        failing = self.failing or FailureRegion.around(self.space, unseen(values), unseen(tried, values))
        problem, observed = read(curves)
        emulator = LocalEmulator(replace(problem, space=self.space), runs, self.non_implausible)
        self.uses_others = emulator.uses_others if problem.sources else None
        settings = replace(
            self.settings, priors=None, seed=derive_seed(self.settings.seed, "wave", len(self.done))
        )
        return Fitting(emulator, observed, settings, curves, failing, self.non_implausible)

    def _narrowed(self, fitting: Fitting) -> PowerTrial:
        # A heavy-tailed likelihood would rule out next to nothing once tempered, so a normal one is used.
        likelihoods = [
            region.of_curves().with_likeliest_noise(region.pilot) for region in fitting.target.surveyed()
        ]
        draws = fitting.target.sample(likelihoods, CLOUD_DRAWS, "cloud", power=POWER, rough=True)[0]
        region = NonImplausibleRegion.around(self.space, _by_turns(draws)[:, : len(self.space)])
        return PowerTrial(fitting.view, likelihoods, np.median(draws[..., len(self.space) :], axis=0), region)

    def _described(self, non_implausible: NonImplausibleRegion) -> Wave:
        prior = self.space.design(PRIOR_DRAWS, seed=0)
        plan, left = self.planned[len(self.done) - 1], float((non_implausible.reach(prior) <= 1).mean())
        wave = Wave(len(self.done), plan.own, non_implausible, left, self.uses_others, len(plan.cheap))
        self.on_wave(wave)
        return wave

    def _remarks(self, draws: np.ndarray) -> list[str]:
        if self.non_implausible is None or (self.non_implausible.reach(draws) > 1).mean() <= MOST_OUTSIDE:
            return []
        return [
            f"The waves had not settled: over {MOST_OUTSIDE:.0%} of the draws lie outside the last wave's region. "
            "Spend more runs."
        ]

    def _check(self, fitting: Fitting, draws: np.ndarray, count: int) -> RunCheck | None:
        chosen = _by_turns(draws)[np.arange(count) % len(draws)]
        planned = self._run(WavePlan.of(chosen[:, : len(self.space)])).own
        if len(planned) != count or not np.allclose(planned, chosen[:, : len(self.space)], rtol=1e-6):
            notify(
                "The fit is not checked on real runs, since those in this folder were made for other observations "
                "or settings, or by an earlier release. The same command with more runs goes on, and checks it."
            )
            return None
        return check_on_runs(fitting, chosen, planned, self.done[-1])


def _spread(draws: np.ndarray, count: int) -> np.ndarray:
    """Distinct draws first. A sampler repeats some, and a repeat is then one more replicate."""
    distinct = unseen(draws)
    return np.resize(draws if len(distinct) < count else distinct, (count, draws.shape[1]))


def _by_turns(draws: np.ndarray) -> np.ndarray:
    """One region of each (draw, region, parameter) draw, so that global parameters vary as much as local ones."""
    turns = np.arange(len(draws))
    return draws[turns, turns % draws.shape[1]]

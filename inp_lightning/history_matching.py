"""From a simulator and observations to a posterior, with no surrogate trained beforehand."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd

from inp_lightning.api import fit_on, print_lines
from inp_lightning.calibration.inference.fitting import FIT_KEYS, FitSettings
from inp_lightning.calibration.observation.model import ObservationModel
from inp_lightning.calibration.observation.options import ReportOptions
from inp_lightning.calibration.result import Calibration
from inp_lightning.calibration.waves.history import FEWEST_RUNS, Waves
from inp_lightning.calibration.waves.spending import WavePlan
from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.observed.options import FILE_KEYS, ObservedOptions
from inp_lightning.data.observed.reader import NoOverlap, Observed, read_observed
from inp_lightning.data.reading.options import Reading, ReadingOptions
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.store import STUDY_FOLDER
from inp_lightning.errors import UserError, silenced
from inp_lightning.loop.allocation import Allocation
from inp_lightning.loop.fidelities import at_fidelity, known_costs, settled_costs
from inp_lightning.loop.training import check_model
from inp_lightning.nn.precision import in_single_precision
from inp_lightning.options import MOST_RUNS, given_for, require_whole, with_options
from inp_lightning.reporting.calibration.page import write_calibration
from inp_lightning.simulators.base import Protocol, Simulator
from inp_lightning.simulators.execution.failures import RunsFailed
from inp_lightning.simulators.execution.lineage import SameVersion
from inp_lightning.simulators.execution.options import RunnerOptions
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import Function
from inp_lightning.simulators.given import RunnerKeywords, as_simulator, simulator_options
from inp_lightning.simulators.sources.options import SourceKeywords, Sources
from inp_lightning.simulators.sources.others import OtherSources
from inp_lightning.surrogates.catalogue import default_model

Observations: TypeAlias = str | Path | pd.DataFrame | Observed


class WaveKeywords(ReportOptions, RunnerKeywords, ReadingOptions, SourceKeywords, total=False):
    """Where a key is both the observations' and a function's, it is the observations'."""

    time_column: str | Sequence[str] | None  # type: ignore[misc]
    columns: Mapping[str, str] | None  # type: ignore[misc]
    method: str
    priors: Mapping[str, Any] | None
    last_day: float | None
    local: Sequence[str] | None
    draws: int


@with_options(Reading, Sources, ObservedOptions, ObservationModel, FitSettings, RunnerOptions)
@in_single_precision
def calibrate_simulator(
    simulator: Simulator | Function | str,
    parameters: Mapping[str, Any] | ParameterSpace | None = None,
    *,
    observed: Observations,
    runs: int,
    output_dir: str | Path,
    constraints: Sequence[str] | None = None,
    train: bool = True,
    model: str | None = None,
    model_settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    **options: Unpack[WaveKeywords],
) -> Calibration:
    """Calibrate in waves, spending `runs` where the posterior is. The same call resumes, and more `runs` extend.

    Args:
        simulator: A `Simulator`, or a function `run(parameters, seed)`, itself or as "file.py:name".
        parameters: A function's parameters, with their ranges or priors.
        observed: A file or DataFrame of observations.
        runs: A cap on the calls of the simulator, retries aside. The last few check the fit.
        output_dir: Gets posterior.csv, forecast.csv, runs.csv and report.html.
        constraints: Conditions between the parameters.
        train: Whether to end by training a `model` on all runs, so that `load(output_dir)` answers what-ifs.

    The other keywords are those of `Study.calibrate` and of `fit`. One that both take, such as `last_day`, is about
    the observations here. To give it for the function, build a `FunctionSimulator`.
    """
    folder, running = Path(output_dir), RunnerOptions(**given_for(RunnerOptions, options))
    settings = {key: value for key, value in options.items() if key in (*FILE_KEYS, *FIT_KEYS)}
    reading = {key: value for key, value in simulator_options(options).items() if key not in settings}
    matching = _Matching(
        as_simulator(simulator, parameters, **reading),
        observed,
        runs,
        folder,
        seed,
        constraints=constraints,
        **settings,
    )
    simulator, study = matching.simulator, folder / STUDY_FOLDER
    if train:
        check_model(simulator, model or default_model(bool(simulator.covariates)), dict(model_settings or {}))
    with Runner(simulator, study, seed, running, print_lines) as runner:
        calibration = matching.calibrate(runner)
    write_calibration(calibration, folder)
    if train:
        print("Training a surrogate on all these runs, for predict and optimize.", flush=True)
        with silenced(RunsFailed), silenced(SameVersion):  # the waves have said so
            fit_on(
                Allocation.of(np.concatenate([runner.rows(each.rows) for each in matching.waves.planned])),
                simulator,
                output_dir=study,
                runs=matching.waves.spent + runner.lineage.paid_runs + runner.extra_calls,
                seed=seed,
                model=model,
                model_settings=model_settings,
                retries=running.retries,
            )
    return calibration.announced()


def check_simulator(
    simulator: Simulator,
    observed: str | Path,
    runs: int,
    output_dir: Path,
    seed: int,
    runner: Mapping[str, Any],
    **settings: Any,
) -> list[str]:
    """What `calibrate_simulator` would understand, after at most one run, which is kept."""
    matching = _Matching(simulator, observed, runs, output_dir, seed, **settings)
    with Runner(matching.simulator, output_dir / STUDY_FOLDER, seed, RunnerOptions(**runner)) as running:
        matching.open(running)
        lines = running.check(matching.first_scenario)
        lines = [*lines, *matching.others.accounts(running.provisional_problem)]
        return [*lines, f"Observations: {matching.read(running.provisional_problem).understood}"]


class _Matching:
    def __init__(
        self,
        simulator: Simulator,
        observed: Observations,
        runs: int,
        folder: Path,
        seed: int,
        **settings: Any,
    ) -> None:
        require_whole("loop.runs", runs, FEWEST_RUNS, MOST_RUNS)
        self.simulator = copy.copy(simulator)
        if not simulator.makes_runs:
            raise UserError("A table cannot give new runs. Train on it, and calibrate with surrogate=...")
        if isinstance(observed, str | Path) and not Path(observed).expanduser().exists():
            raise UserError(f"There is no file {observed}. Check the path of the observations.")
        # Fixed validation and test sets would cost runs that tell nothing about the posterior.
        self.simulator.protocol = Protocol  # type: ignore[method-assign]
        self.observed, self.budget, self.folder = observed, runs, folder
        self.file_settings = {key: settings.pop(key) for key in FILE_KEYS if key in settings}
        fit_settings = FitSettings.of(seed=seed, **settings)
        record = folder / STUDY_FOLDER / "waves.json"
        self.waves = Waves(
            self.simulator.space,
            fit_settings,
            self._simulate,
            record,
            on_wave=lambda wave: print(wave, flush=True),
        )
        self.said, self.reading = "", observed if isinstance(observed, Observed) else None

    def read(self, problem: Problem, runs: np.ndarray | None = None) -> Observed:
        if isinstance(self.observed, Observed):
            return self.observed
        return read_observed(self.observed, problem, runs=runs, **self.file_settings)

    def open(self, runner: Runner) -> None:
        self.runner, runner.checks_seed, lineage = runner, False, runner.lineage
        self.known = Allocation.of(np.empty((0, len(runner.space))))
        self.others, paid = OtherSources(runner), lineage.paid_runs
        if self.budget - paid < FEWEST_RUNS:
            raise UserError(
                f"loop.runs is {self.budget}, and it counts the {paid} runs that {self.folder} has of earlier versions "
                f"or outside the ranges. Give at least {paid + FEWEST_RUNS}."
            )
        self.budget -= paid
        self.waves.with_others = self.others.attached_to
        # A simulator with no finished run may have been mended in any way.
        if runner.is_fresh or self.waves.epoch != lineage.epoch:
            rows, width = Allocation.of(lineage.kept_rows(len(runner.space))).rows, len(self.simulator.space)
            is_cheap = rows[:, width:].any(1)
            kept = WavePlan(rows[~is_cheap, :width], rows[is_cheap].reshape(-1, width + 1))
            self.waves.begin_again(lineage.epoch, kept)

    @property
    def first_scenario(self) -> np.ndarray:
        waves = self.waves
        return np.concatenate([*(each.own for each in (*waves.planned, waves.kept)), waves.design(1)])[0]

    def calibrate(self, runner: Runner) -> Calibration:
        self.open(runner)
        if runner.is_fresh:
            self._look_ahead()
        # Waves that were planned with no cheap run would never use those that timing takes.
        if runner.fidelities > 1 and (known_costs(runner) or not self.waves.planned):
            room = self.budget - len(self.waves.kept.rows)
            self.waves.costs, self.waves.timed = settled_costs(runner, room // 2, self._timed_rows)
        return self.waves.calibrate(self.budget, self._read_in_light_of)

    def _timed_rows(self, count: int) -> np.ndarray:
        return np.concatenate(
            [at_fidelity(self.waves.design(count), at) for at in range(self.runner.fidelities)]
        )

    def _look_ahead(self) -> None:
        """Show mistakes in the observations after one run, where the first wave would take many."""
        try:
            self.runner.check(self.first_scenario)
        except UserError:
            return  # one failure says little, and the wave will tell
        # That run may have ended early, so whatever depends on its length waits for more.
        with silenced(), suppress(NoOverlap):
            self._say(self.read(self.runner.provisional_problem))

    def _read_in_light_of(self, runs: np.ndarray) -> tuple[Problem, Observed]:
        # The first wave covers the whole prior, and so best shows which outputs are running totals.
        self.reading = self.reading or self.read(self.runner.problem, runs)
        self._say(self.reading)
        return self.others.problem, self.reading

    def _say(self, observed: Observed) -> None:
        if observed.understood != self.said:
            print(f"{'From more runs: ' if self.said else ''}Observations: {observed.understood}", flush=True)
            self.said = observed.understood

    def _simulate(self, values: np.ndarray, wave: int) -> Runs:
        """A scenario that an earlier wave had too gets further replicates."""
        more = Allocation.of(self.runner.rows(values))
        print(f"Simulating runs {self.known.total + 1} to {self.known.total + more.total}.", flush=True)
        runs = self.runner.simulate(more.values, replicates=more.on_top_of(self.known).counts, spare_calls=0)
        earlier = self.known.count_of(self.runner.rows_of(runs.scenarios))
        is_old = np.arange(runs.outputs.shape[1]) < earlier[:, None]
        self.known += more
        everything = self.runner.simulate(self.known.values, replicates=self.known.counts)
        write_table(self.others.frame(everything), self.folder / "runs.csv")
        return Runs(runs.scenarios, np.where(is_old[..., None, None], np.nan, runs.outputs))

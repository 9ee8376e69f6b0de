"""The steps between two rounds of training: record, choose, simulate. They run on the first process only."""

import hashlib
import json
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.tables.run_table import runs_frame
from inp_lightning.data.tables.writer import write_table
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.loop.candidates import among, unseen
from inp_lightning.loop.checkpoint import LoopState, Recipe
from inp_lightning.loop.datamodule import SimulatorDataModule
from inp_lightning.loop.holdout import Holdout, held_back
from inp_lightning.loop.plans import OfflinePlan, Plan
from inp_lightning.loop.rounds import Observer, Round
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.table import TableSimulator
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.saving import save_surrogate

PHASES = ("simulating", "training", "scoring")


class Campaign:
    """A run's folder and its place in the plan. Each step depends only on the checkpoint and the store."""

    surrogate: Surrogate

    def __init__(
        self, simulator: Simulator, runner: Runner, folder: Path, plan: Plan, settings: LoopSettings
    ) -> None:
        self.simulator, self.runner, self.folder = simulator, runner, folder
        self.plan, self.settings = plan, settings
        self.data = SimulatorDataModule(runner)
        self.observers: Sequence[Observer] = ()
        self._table = simulator if isinstance(simulator, TableSimulator) else None
        self._seconds = dict.fromkeys(PHASES, 0.0)
        self._holdout: Holdout | None = None

    def open(self, recipe: Recipe) -> bool:
        """Take up the checkpoint or start afresh, and prepare a round. False if there is none to train."""
        none = np.empty((0, len(self.simulator.space)))
        saved = None if self.runner.is_fresh and not self._table else LoopState.load(self.folder)
        self.state = LoopState(recipe, none, none, none)
        if saved and saved.known.shape[1] == none.shape[1]:
            self._resume(saved, recipe)
        if not self.next_round():
            if not self.state.rounds_done:
                raise UserError("No scenario is left to train on. Widen the parameter ranges or the table.")
            return False
        protocol = self.simulator.protocol()
        with self._timing("simulating"):
            self.data.query_fixed_sets(protocol.validation, protocol.test)
        if not self.state.rounds_done:
            self._build_surrogate(recipe)
            self.state.recipe = replace(recipe, model_settings=self.surrogate.settings)
        self._began_training = time.perf_counter()
        return True

    def next_round(self) -> bool:
        """Choose and simulate until the training set has grown. False once the run is over."""
        state, trained_count = self.state, len(self.state.known)
        least = trained_count + 1 if trained_count else min(2, self.plan.budget)
        known = state.known
        while len(known) < least and len(batch := self._next_batch(known)):
            with self._timing("simulating"):
                succeeded = among(batch, self.data.query(batch).scenarios.values)
            known = np.concatenate([known, batch[succeeded]])
            state.failed = np.concatenate([state.failed, batch[~succeeded]])
        if len(known) == trained_count:
            return False
        self.data.train = self.data.query(known)
        self._write_runs()
        if state.rounds_done and not self._has_validation:
            self._holdout = Holdout.predict(
                self.surrogate, self.data.train, trained_count, state.recent_draws
            )
        self._began_training = time.perf_counter()
        return True

    def finish_round(self, validation_error: float | None) -> None:
        """Report and save the round that the surrogate has just trained. The checkpoint comes last."""
        state, data, holdout = self.state, self.data, self._holdout
        self._seconds["training"] = time.perf_counter() - self._began_training
        data.status("evaluating")
        save_surrogate(self.surrogate, self.folder / "surrogate")
        finished = Round(
            index=state.rounds_done,
            surrogate=self.surrogate,
            train=data.train,
            validation=data.validation,
            test=data.test,
            scenarios=len(data.train),
            simulations=data.train.simulation_count,
            added=data.train.scenarios.values[len(state.known) :],
            candidates=state.candidates,
            scores=state.scores,
            holdout=(holdout.prediction, holdout.runs) if holdout else None,
            failures=list(self.runner.failures),
            seconds=self._seconds,
            budget=self.plan.budget,
        )
        for observer in self.observers:
            observer(finished)
        if (error := holdout.error if holdout else validation_error) is not None:
            state.errors.append(error)
        state.known = data.train.scenarios.values
        state.pending = unseen(state.pending, state.known, state.failed)
        state.candidates = state.scores = None
        state.recent_draws = holdout.recent_draws if holdout else None
        state.rounds_done += 1
        state.data_digest = _digest(self.runner.problem, data.train)
        state.weights = {key: value.cpu().clone() for key, value in self.surrogate.state_dict().items()}
        state.save(self.folder)
        self._seconds = dict.fromkeys(PHASES, 0.0)

    @property
    def _has_validation(self) -> bool:
        validation = self.simulator.protocol().validation
        return validation is not None and len(validation) > 0

    def _next_batch(self, known: np.ndarray) -> np.ndarray:
        state, failed, room = self.state, self.state.failed, self.plan.budget - len(known)
        if room <= 0:
            return known[:0]
        if not len(unseen(state.pending, known, failed)) and not self._should_stop(failed):
            self.data.status("choosing")
            with self._timing("scoring"):
                batch = self.plan.propose(self.surrogate if state.rounds_done else None, known, failed)
            state.pending = np.concatenate([state.pending, batch.values])
            state.candidates, state.scores = batch.candidates, batch.scores
            state.save(self.folder)
        # Scenarios that were tried earlier in this round stay in `pending`, where a resumed run finds them.
        values = unseen(state.pending, known, failed)[:room]
        if not len(known) and len(values) == room and not self._has_validation:
            # No later batch would show the error, so some of these wait for a second round.
            return values[~held_back(len(values), derive_seed(state.recipe.seed, "holdout"))]
        return values

    def _should_stop(self, failed: np.ndarray) -> bool:
        if isinstance(self.plan, OfflinePlan):
            return False
        if len(failed) >= self.plan.budget:
            _notify(f"Stopping early: {len(failed)} scenarios have failed. Narrow the parameter ranges.")
        elif self.settings.has_converged(self.state.errors):
            _notify(f"Stopping early: no gain in the last {self.settings.convergence_rounds} rounds.")
        else:
            return False
        return True

    def _resume(self, saved: LoopState, recipe: Recipe) -> None:
        if self._table:
            pool = self._table.protocol().pool
            assert pool is not None
            saved.known, saved.pending = (rows[among(rows, pool)] for rows in (saved.known, saved.pending))
        elif len(saved.failed):
            self.data.query(saved.failed)  # only read, for the runner's list of failures
        if saved.rounds_done and (change := self._change(saved, recipe)):
            _notify(f"{change}, so training and metrics in {self.folder} start again. All runs are kept.")
            if not (self._table and isinstance(self.plan, OfflinePlan)):
                self.state.pending = np.concatenate([saved.known, saved.pending])
                self.state.failed = saved.failed
            return
        if saved.recipe.acquisition != recipe.acquisition and saved.rounds_done:
            _notify(
                f"The acquisition in {self.folder} was {saved.recipe.acquisition} and is now "
                f"{recipe.acquisition}. The {len(saved.known)} scenarios so far are kept. To compare the "
                "two, use another output_dir."
            )
        saved.recipe, self.state = replace(recipe, model_settings=saved.recipe.model_settings), saved
        if len(saved.known) > self.plan.budget:
            _notify(
                f"{self.folder} already has {len(saved.known)} scenarios, more than the budget. All are kept."
            )
        if saved.rounds_done:
            self.surrogate.restore(saved.weights)
            # A crash may have left a later round's surrogate, which this run may not reach.
            save_surrogate(self.surrogate.eval(), self.folder / "surrogate")

    def _change(self, saved: LoopState, recipe: Recipe) -> str | None:
        """Why training cannot go on from the saved weights. Where it can, the surrogate is now built."""
        before = saved.recipe
        if before.model != recipe.model:
            return f"The model was {before.model} and is now {recipe.model}"
        if before.seed != recipe.seed:
            return f"The seed was {before.seed} and is now {recipe.seed}"
        runs = self.data.query(saved.known) if len(saved.known) else None
        if runs is None or _digest(self.runner.problem, runs) != saved.data_digest:
            return "Earlier runs or the parameter ranges have changed"
        self._build_surrogate(recipe)
        for key, value in json.loads(json.dumps(self.surrogate.settings)).items():
            if value != before.model_settings.get(key):
                return f"model.{key} has changed"
        return None

    def _build_surrogate(self, recipe: Recipe) -> None:
        seed = derive_seed(recipe.seed, "weights")
        self.surrogate = build_surrogate(recipe.model, self.runner.problem, seed, **recipe.model_settings)

    def _write_runs(self) -> None:
        path = self.folder / "runs.csv"
        # The user's own table may be this very file, with rows that the run has not taken yet.
        if not (self._table and path.exists() and path.samefile(self._table.path)):
            write_table(runs_frame(self.runner.problem, self.data.train), path)

    @contextmanager
    def _timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[phase] += time.perf_counter() - start


def _digest(problem: Problem, runs: Runs) -> str:
    shape = repr((problem.space.to_json(), list(map(float, problem.days)), list(problem.outputs)))
    return hashlib.sha256(shape.encode() + runs.outputs[~np.isnan(runs.outputs)].tobytes()).hexdigest()


def _notify(message: str) -> None:
    warnings.warn(message, UserNotice, stacklevel=2)

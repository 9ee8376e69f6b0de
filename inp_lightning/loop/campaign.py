"""The steps between two rounds of training: record, choose, simulate. They run on the first process only."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.allocation import Allocation, Budget
from inp_lightning.loop.candidates import Batch
from inp_lightning.loop.checkpoint import LoopState, Recipe
from inp_lightning.loop.datamodule import SimulatorDataModule
from inp_lightning.loop.holdout import Holdout, held_back
from inp_lightning.loop.plans import ActivePlan, OfflinePlan, RunPlan
from inp_lightning.loop.rounds import Observer, Round
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import build_surrogate, model_class
from inp_lightning.surrogates.saving import save_surrogate

PHASES = ("simulating", "training", "scoring")


class Campaign:
    """A run's folder and its place in the plan. Each step depends only on the checkpoint and the store."""

    surrogate: Surrogate

    def __init__(
        self, data: SimulatorDataModule, folder: Path, plan: RunPlan, settings: LoopSettings
    ) -> None:
        self.data, self.folder, self.plan, self.settings = data, folder, plan, settings
        self.observers: Sequence[Observer] = ()
        self.on_runs: Callable[[int, int], None] = lambda spent, planned: None
        self._seconds = dict.fromkeys(PHASES, 0.0)
        self._holdout: Holdout | None = None
        self._trained_runs = 0

    def open(self, recipe: Recipe) -> bool:
        """Take up the checkpoint or start afresh, and prepare a round. False if there is none to train."""
        data, dimension = self.data, len(self.data.runner.space)
        none = Allocation.of(np.empty((0, dimension)))
        if data.others and not model_class(recipe.model).takes_sources:
            notify(
                f"model={recipe.model} learns from the target's runs alone. model=auto also uses the others."
            )
        if isinstance(self.plan, ActivePlan):
            recipe = replace(recipe, batch_size=self.plan.batch_size)
        saved = data.saved_state(self.folder, recipe, isinstance(self.plan, OfflinePlan))
        self.state = LoopState(recipe, none, none, none)
        if saved and saved.known.values.shape[1] == dimension:
            self._resume(saved, recipe)
        data.known, data.failed = self.state.known, self.state.failed
        self.state.epoch, self.state.costs = data.runner.lineage.epoch, list(self.plan.budget.costs)
        self.state.earlier_runs = data.runner.lineage.paid_runs
        if not self.next_round():
            if not self.state.rounds_done:
                raise UserError("No scenario is left to train on. Widen the parameter ranges or the table.")
            return False
        with self._timing("simulating"):
            data.query_fixed_sets(self._spare_calls)
        if not self.state.rounds_done:
            self._build_surrogate(recipe)
            self.state.recipe = replace(recipe, model_settings=self.surrogate.settings)
        self._began_training = time.perf_counter()
        return True

    def next_round(self) -> bool:
        """Choose and simulate until the training set has grown. False once the run is over."""
        state, data = self.state, self.data
        self._count_runs()
        self._gather()
        if data.good_runs <= self._trained_runs:
            self._note_missed_target()
            return False
        data.write_runs(self.folder / "runs.csv")
        if state.rounds_done and self._needs_unseen_runs:
            self._holdout = Holdout.predict(self.surrogate, data.train, len(state.known), state.recent_draws)
        self._began_training = time.perf_counter()
        return True

    def finish_round(self, validation_error: float | None) -> None:
        """Report and save the round that the surrogate has just trained. The checkpoint comes last."""
        state, data, holdout = self.state, self.data, self._holdout
        self._seconds["training"] = time.perf_counter() - self._began_training
        data.status("evaluating")
        save_surrogate(self.surrogate, self.folder / "surrogate")
        if not data.has_validation and (out_of_fold := self.surrogate.out_of_fold()):
            holdout = Holdout(*out_of_fold)
        spent, planned = self._runs_spent_and_planned()
        finished = Round(
            index=state.rounds_done,
            surrogate=self.surrogate,
            train=data.train,
            validation=data.validation,
            test=data.test,
            scenarios=len(data.train),
            simulations=data.train.simulation_count,
            added=state.of_target(data.known - state.known).values,
            candidates=state.candidates,
            scores=state.scores,
            holdout=(holdout.prediction, holdout.runs) if holdout else None,
            failures=list(data.runner.failures),
            seconds=self._seconds,
            budget=min(self.plan.budget.scenarios, planned) if state.costs else self.plan.budget.scenarios,
            runs_spent=spent,
            runs_planned=planned,
        )
        for observer in self.observers:
            observer(finished)
        if (error := holdout.error if holdout else validation_error) is not None:
            state.errors.append(error)
        state.known, self._trained_runs = data.known, data.good_runs
        state.pending = state.pending[state.pending.counts > state.known.count_of(state.pending.values)]
        state.pending = state.pending.without(data.failed)
        state.candidates = state.scores = None
        state.recent_draws = self._holdout.recent_draws if self._holdout else None
        state.rounds_done += 1
        state.data_digest = data.digest(data.train)
        state.weights = {key: value.cpu().clone() for key, value in self.surrogate.state_dict().items()}
        self._save()
        self._seconds = dict.fromkeys(PHASES, 0.0)

    def _count_runs(self) -> None:
        """Tell `on_runs` where the study stands, now and as each run of the coming round ends."""
        data, (spent, planned), before = self.data, self._runs_spent_and_planned(), self.data.spent
        data.runner.expect(planned)
        share = min(self.state.costs, default=1)  # the least that a run which has ended may have cost
        data.on_runs = lambda done: self.on_runs(
            min(spent + int(share * (data.spent - before + done)), planned), planned
        )
        data.on_runs(0)

    def _runs_spent_and_planned(self) -> tuple[int, int]:
        data, budget = self.data, self.plan.budget
        if budget.runs is not None:
            spent = math.ceil(budget.cost(data.known) + budget.cost(data.failed)) + data.runner.extra_calls
            return spent + self.state.earlier_runs, max(budget.runs, spent) + self.state.earlier_runs
        if isinstance(self.plan, OfflinePlan):
            more = (data.obtainable(self.plan.wanted) - data.known).without(data.failed).total
        else:
            more = max(int(budget.room(data.known, data.failed)), 0) * self.state.recipe.replicates
        return data.known.total, data.known.total + more

    @property
    def _budget(self) -> Budget:
        """The plan's, less the runs that went on checks."""
        budget = self.plan.budget
        return (
            budget
            if budget.runs is None
            else replace(budget, runs=budget.runs - self.data.runner.extra_calls)
        )

    @property
    def _spare_calls(self) -> int | None:
        """What checks may spend without taking from the runs that are chosen."""
        known, budget = self.data.known + self._owed, self._budget
        return None if budget.runs is None else max(int(budget.room(known, self.data.failed)), 0)

    @property
    def _needs_unseen_runs(self) -> bool:
        """Whether only scenarios that the surrogate has yet to train on can show its error."""
        return not (self.data.has_validation or model_class(self.state.recipe.model).cross_validates)

    @property
    def _has_grown(self) -> bool:
        if self.state.rounds_done:
            return self.data.good_runs > self._trained_runs
        return len(self.state.of_target(self.data.known)) >= min(2, self.plan.budget.scenarios)

    @property
    def _owed(self) -> Allocation:
        """The runs that are chosen and not yet acquired, as far as the budget allows.

        Those that were tried earlier in this round stay in `pending`, where a resumed run finds them.
        """
        known, failed = self.data.known, self.data.failed
        return self._budget.affordable((self.state.pending - known).without(failed), known, failed)

    def _gather(self) -> None:
        while not self._has_grown and (batch := self._next_batch()):
            with self._timing("simulating"):
                self.data.acquire(batch, self._spare_calls)

    def _next_batch(self) -> Allocation:
        state, data, budget = self.state, self.data, self._budget
        has_room = budget.room(data.known, data.failed) > 0
        if has_room and not self._owed and not self._should_stop():
            with self._choosing():
                surrogate = self.surrogate if state.rounds_done else None
                self._commit(self.plan.propose(surrogate, data.known, data.failed))
        batch = self._owed
        if batch and not data.known and budget.room(batch, data.failed) <= 0 and self._needs_unseen_runs:
            # No later batch would show the error, so some of these wait for a second round.
            return batch[~held_back(len(batch), derive_seed(state.recipe.seed, "holdout"))]
        return batch

    def _commit(self, batch: Batch) -> None:
        """Note a choice in the checkpoint, before any of it runs."""
        state, data = self.state, self.data
        taken = data.known + self._owed
        more = self._budget.affordable(data.obtainable(taken + batch.runs) - taken, taken, data.failed)
        state.pending |= more.on_top_of(taken)
        state.candidates, state.scores = batch.candidates, batch.scores
        self._save()

    def _save(self) -> None:
        self.state.failed, self.state.check_runs = self.data.failed, self.data.runner.extra_calls
        self.state.save(self.folder)

    def _should_stop(self) -> bool:
        settings, failed = self.settings, len(self.data.failed)
        if isinstance(self.plan, OfflinePlan):
            return False
        if failed >= self.plan.budget.scenarios:
            notify(f"Stopping early: {failed} scenarios have failed. Narrow the parameter ranges.")
        elif settings.has_converged(self.state.errors):
            notify(f"Stopping early: no gain in the last {settings.convergence_rounds} rounds.")
        elif settings.target and (error_left := self._error_left()) < settings.target:
            notify(
                f"Stopping early: the estimated error left is {error_left:.3g}, under the target of "
                f"{settings.target:g}."
            )
        else:
            return False
        return True

    def _error_left(self) -> float:
        estimate = self.surrogate.error_estimate() if self.state.rounds_done else None
        return estimate.error_left if estimate else math.nan

    def _note_missed_target(self) -> None:
        if (target := self.settings.target) and not (error_left := self._error_left()) < target:
            found = "is unknown" if math.isnan(error_left) else f"is {error_left:.3g}"
            notify(
                f"loop.target={target:g} was not reached: the estimated error left {found}. The same command "
                "with more runs goes on."
            )

    def _resume(self, saved: LoopState, recipe: Recipe) -> None:
        data, before = self.data, saved.recipe
        saved.known, saved.pending = data.obtainable(saved.known), data.obtainable(saved.pending)
        saved.pending = saved.pending[data.runner.space.allows(saved.pending.values)]
        if failed := data.obtainable(saved.failed):
            data.query(failed)  # only read, for the runner's list of failures
        if saved.rounds_done and (change := self._change(saved, recipe)):
            notify(f"{change}, so training and metrics in {self.folder} start again. All runs are kept.")
            # A fixed list of runs that cost nothing is simply taken anew.
            if data.runner.simulator.makes_runs or not isinstance(self.plan, OfflinePlan):
                self.state.pending, self.state.failed = saved.known | saved.pending, saved.failed
            return
        if before.acquisition != recipe.acquisition and saved.rounds_done:
            notify(
                f"The acquisition in {self.folder} was {before.acquisition} and is now "
                f"{recipe.acquisition}. The {len(saved.known)} scenarios so far are kept. To compare the "
                "two, use another output_dir."
            )
        saved.recipe, self.state = replace(recipe, model_settings=before.model_settings), saved
        if self.plan.budget.room(saved.known, saved.failed) < 0:
            runs = self.plan.budget.cost(saved.known + saved.failed) + data.runner.lineage.paid_runs
            has = f"{len(saved.known)} scenarios" if self.plan.budget.runs is None else f"{runs:g} runs"
            notify(f"{self.folder} already has {has}, more than the budget. All are kept.")
        if saved.rounds_done:
            self._trained_runs = data.query(saved.known).simulation_count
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
        if (
            not saved.known
            or self.data.digest(self.data.others.attached_to(self.data.query(saved.known)))
            != saved.data_digest
        ):
            return (
                "Earlier runs, how they are read, the inputs in time, the sources or the ranges have changed"
            )
        self._build_surrogate(recipe)
        if key := self.surrogate.changed_setting(before.model_settings):
            return f"model.{key} has changed"
        return None

    def _build_surrogate(self, recipe: Recipe) -> None:
        seed, problem = derive_seed(recipe.seed, "weights"), self.data.others.problem
        self.surrogate = build_surrogate(recipe.model, problem, seed, **recipe.model_settings)

    @contextmanager
    def _choosing(self) -> Iterator[None]:
        self.data.status("choosing")
        with self._timing("scoring"):
            yield

    @contextmanager
    def _timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[phase] += time.perf_counter() - start

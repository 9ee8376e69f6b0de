"""The runs of a study, which grow by querying the simulator."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import LightningDataModule

from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.runs import Runs
from inp_lightning.errors import notify
from inp_lightning.loop.allocation import Allocation
from inp_lightning.loop.candidates import among
from inp_lightning.loop.checkpoint import ALLOCATIONS, LoopState, Recipe
from inp_lightning.simulators.execution.runner import Progress, Runner
from inp_lightning.simulators.sources.others import OtherSources
from inp_lightning.simulators.table import TableSimulator
from inp_lightning.surrogates.base import Schedule

MOST_WRITTEN_ROWS = 5_000_000


class SimulatorDataModule(LightningDataModule):
    """Owns the training, validation and test runs, and makes every query of the simulator.

    `known` holds the runs spent on scenarios that gave a result, and `train` those results. `failed` holds
    the runs spent on the others. Batches are tensors of indices into `train`, which the surrogate holds from
    the start of a round.

    Only the first process of a distributed run has a `runner`. The loop hands its `train` to the others.
    """

    known: Allocation
    failed: Allocation
    train: Runs
    schedule: Schedule

    def __init__(self, runner: Runner | None = None, status: Callable[[str], None] | None = None) -> None:
        super().__init__()
        self._runner, self._others = runner, OtherSources(runner) if runner else None
        self.status = status or (lambda text: None)
        self.on_runs: Callable[[int], None] = lambda done: None
        """Told how many of a batch's runs have ended, as each one does."""
        self.validation: Runs | None = None
        self.test: Runs | None = None
        self._own: Runs | None = None
        self._has_outgrown_table = False
        self.generator = torch.Generator()

    @property
    def runner(self) -> Runner:
        if self._runner is None:
            raise RuntimeError("Only the first process simulates.")
        return self._runner

    @property
    def others(self) -> OtherSources:
        assert self._others is not None
        return self._others

    @property
    def good_runs(self) -> int:
        """Those in `train`, and those of lower fidelities."""
        return self._own.simulation_count if self._own else 0

    @property
    def has_validation(self) -> bool:
        validation = self.runner.simulator.protocol().validation
        return validation is not None and len(validation) > 0

    @property
    def spent(self) -> int:
        return self.known.total + self.failed.total

    def obtainable(self, wanted: Allocation) -> Allocation:
        """All of it from a simulator, and from a table the runs that it has."""
        return wanted.capped(self.runner.simulator.runs_held(wanted.values))

    def query(
        self, wanted: Allocation, on_progress: Progress | None = None, spare_calls: int | None = None
    ) -> Runs:
        """These runs, without the scenarios that have no good one. Stored runs are only read.

        The runner's checks of the simulator make at most `spare_calls` more.
        """
        return self.runner.simulate(wanted.values, on_progress, wanted.counts, spare_calls)

    def acquire(self, more: Allocation, spare_calls: int | None = None) -> None:
        """Make these further runs, and add them to `known` or `failed`, and to `train`."""
        runs = self.query(more.on_top_of(self.known), self._report, spare_calls)
        succeeded = among(more.values, self.runner.rows_of(runs.scenarios))
        self.known += more[succeeded]
        self.failed += more[~succeeded]
        self._own = self.query(self.known)
        self.train = self.others.attached_to(self._own)

    def start(self, more: Allocation) -> None:
        """Have the workers begin these further runs, unless they have already, and return at once."""
        self.runner.start(more.values, more.on_top_of(self.known).counts)

    def wait_for(self, count: int) -> Allocation:
        """The started runs that have ended, once there are `count` or all have. `acquire` then only reads them."""
        ended = self.known[:0]
        while ended.total < count and len(self.runner.in_flight.values):
            self._report(ended.total, count)
            for row, replicates in zip(*self.runner.wait(), strict=True):
                ended |= Allocation.of(row[None], int(replicates)) - self.known
        return ended

    def _report(self, done: int, total: int) -> None:
        self.status(f"simulating {done}/{total}")
        self.on_runs(done)

    def query_fixed_sets(self, spare_calls: int | None = None) -> None:
        protocol = self.runner.simulator.protocol()
        self.validation = self._fixed_set(protocol.validation, "validation", spare_calls)
        self.test = self._fixed_set(protocol.test, "test", spare_calls)

    def _fixed_set(self, values: np.ndarray | None, name: str, spare_calls: int | None) -> Runs | None:
        def report(done: int, total: int) -> None:
            self.status(f"simulating the {name} set {done}/{total}")

        if values is None or not len(values):
            return None
        return self.runner.simulate(values, report, spare_calls=spare_calls) or None

    def digest(self, runs: Runs) -> str:
        """Changes when a run, a range, a day, an input, an output or a source does."""
        problem = self.others.problem
        shape = repr((problem.space.to_json(), list(map(float, problem.days)), list(problem.outputs)))
        if problem.inputs:
            shape += repr(list(problem.inputs.items()))
        if problem.places and problem.graph:
            shape += repr(
                [problem.graph.edge_index.tolist(), problem.graph.edge_weight.astype(np.float32).tolist()]
            )
        if problem.sources:
            shape += repr(problem.sources)
        if others := runs.others:
            shape += hashlib.sha256(
                others.scenarios.values.tobytes() + np.nan_to_num(others.outputs).tobytes()
            ).hexdigest()
        return hashlib.sha256(shape.encode() + runs.outputs[~np.isnan(runs.outputs)].tobytes()).hexdigest()

    def write_runs(self, path: Path) -> None:
        if not self._has_too_many_rows:
            write_table(self.others.frame(self._own or self.train), path)
        elif not self._has_outgrown_table:
            self._has_outgrown_table = True
            path.unlink(missing_ok=True)
            notify(f"{path.name} would pass {MOST_WRITTEN_ROWS:,} rows, so the runs are only in the store.")

    @property
    def _has_too_many_rows(self) -> bool:
        places = len(self.runner.problem.places or ())
        runs, days = self.good_runs + self.others.own_runs, self.train.outputs.shape[2]
        return runs * days * places > MOST_WRITTEN_ROWS

    def saved_state(self, folder: Path, recipe: Recipe, is_offline: bool) -> LoopState | None:
        """The folder's checkpoint, if its runs still exist, with the replicates that `recipe` now asks for."""
        runner, none = self.runner, Allocation.of(np.empty((0, len(self.runner.space))))
        saved = None if runner.is_fresh else LoopState.load(folder)
        if (saved.epoch if saved else "") != runner.lineage.epoch:
            if saved and runner.lineage.kept:
                notify(
                    f"The parameters have changed, so training and metrics in {folder} start again. All runs are kept."
                )
            return LoopState(recipe, none, none, Allocation.of(runner.lineage.kept_rows(len(runner.space))))
        if (
            saved
            and not (saved.recipe.counts_runs or recipe.counts_runs)
            and saved.recipe.replicates != recipe.replicates
        ):
            for name in ALLOCATIONS:
                setattr(saved, name, Allocation.of(getattr(saved, name).values, recipe.replicates))
        return saved

    def train_dataloader(self) -> torch.Tensor:
        """One epoch as (step, scenario). A plain tensor is iterated far faster than a `DataLoader`."""
        size, count = self.schedule.batch_scenarios, len(self.train)
        steps = range(self.schedule.steps_per_epoch)
        batches = torch.stack([torch.randperm(count, generator=self.generator)[:size] for _ in steps])
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        # A process's share needs two scenarios, to be split into context and target or to be normalised.
        return batches[:, rank::ranks] if batches.shape[1] >= 2 * ranks else batches


class TableDataModule(SimulatorDataModule):
    """Its runs are in the user's table, which may have changed since the last round, and not in the store."""

    def __init__(self, runner: Runner, table: TableSimulator) -> None:
        super().__init__(runner)
        self.path = table.path

    def write_runs(self, path: Path) -> None:
        # The user's own table may be this very file, with rows that the run has not taken yet.
        if not (self._has_too_many_rows or (path.exists() and path.samefile(self.path))):
            super().write_runs(path)

    def saved_state(self, folder: Path, recipe: Recipe, is_offline: bool) -> LoopState | None:
        saved = LoopState.load(folder)
        if saved and not (recipe.counts_runs or is_offline):  # its scenarios may have gained replicates
            saved.pending = Allocation.of((saved.known | saved.pending).values, recipe.replicates)
        return saved


def data_module(runner: Runner) -> SimulatorDataModule:
    table = runner.simulator
    return (
        TableDataModule(runner, table) if isinstance(table, TableSimulator) else SimulatorDataModule(runner)
    )

"""A run's progress: a live bar on a terminal, and a plain line a round anywhere else."""

import math
from typing import Self

from rich import progress
from rich.console import Console

from inp_lightning.loop.rounds import Round
from inp_lightning.reporting.record import RunRecorder
from inp_lightning.reporting.wording import number


class Progress:
    """Observes rounds after `recorder` has, and shows its figures."""

    def __init__(self, budget: int, recorder: RunRecorder, console: Console | None = None) -> None:
        self.budget, self.recorder = budget, recorder
        self._console = console or Console()
        self._bar = progress.Progress(
            progress.BarColumn(bar_width=12),
            progress.TextColumn("{task.description}", markup=False),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[status]}", style="dim", markup=False),
            console=self._console,
            refresh_per_second=2,
        )
        self._task = self._bar.add_task("", total=budget, status="")

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._update()
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_interactive:
            self.status("")
            self._bar.stop()

    def __call__(self, finished: Round) -> None:
        self._update()
        if not self._console.is_interactive:
            self._console.out(self._summary(), highlight=False)

    def status(self, text: str) -> None:
        self._bar.update(self._task, status=text)

    def _update(self) -> None:
        done = self.recorder.latest.get("scenarios", 0)
        self._bar.update(self._task, completed=done, description=self._summary())

    def _summary(self) -> str:
        row = self.recorder.latest
        if not row:
            return f"0/{self.budget} scenarios"
        line = f"round {row['round']}, {row['scenarios']}/{self.budget} scenarios, {row['simulations']} simulations"
        for column, name in (("test_mae", "test MAE"), ("val_mae", "held-out MAE")):
            if not math.isnan(row.get(column, math.nan)):
                return f"{line}, {name} {number(row[column])}"
        return line

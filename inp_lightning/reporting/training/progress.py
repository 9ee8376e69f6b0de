"""A run's progress: a live bar on a terminal, and a plain line a round anywhere else."""

import math
import time
from collections.abc import Callable
from typing import Self

from rich import progress
from rich.console import Console
from rich.text import Text

from inp_lightning.loop.rounds import Round
from inp_lightning.reporting.training.record import RunRecorder
from inp_lightning.reporting.wording import counted, number


class Forecast:
    """The time left: what a run has cost so far for each run to come, and the last pause for each round."""

    def __init__(self, runs_per_round: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._runs_per_round, self._clock = runs_per_round, clock
        self._ends_at: float | None = None
        self._first: tuple[float, int] | None = None
        self._last: tuple[float, int] | None = None
        self._simulating: list[tuple[float, int]] = []

    def ran(self, spent: int, planned: int) -> None:
        """Until a round has ended, the pace of the runs is all that is known."""
        now = self._clock()
        self._first = began, before = self._first or (now, spent)
        if not self._last and spent > before:
            self._ends_at = now + (now - began) / (spent - before) * (planned - spent)

    def finished_round(self, spent: int, planned: int, simulating_seconds: float) -> None:
        now = self._clock()
        began, before = self._last or self._first or (now, spent)
        self._simulating.append((simulating_seconds, spent - before))
        # The first round also starts the workers, and simulates any fixed sets.
        seconds, runs = map(sum, zip(*(self._simulating[1:] or self._simulating), strict=True))
        pause, left = max(now - began - simulating_seconds, 0), planned - spent
        self._ends_at = now + left * seconds / max(runs, 1) + math.ceil(left / self._runs_per_round) * pause
        self._last = now, spent

    def __str__(self) -> str:
        if self._ends_at is None or (seconds := self._ends_at - self._clock()) < 1:
            return ""
        return f"{'about' if self._last else 'at least'} {_rough_duration(seconds)} left"


class Progress:
    """Counts runs as they end, and shows each round's figures after `recorder` has observed it."""

    def __init__(self, runs_per_round: int, recorder: RunRecorder, console: Console | None = None) -> None:
        self.recorder, self.forecast = recorder, Forecast(runs_per_round)
        self._console = console or Console()
        self._bar = progress.Progress(
            progress.BarColumn(bar_width=12),
            progress.TextColumn("{task.description}", markup=False),
            progress.TimeElapsedColumn(),
            _TimeLeftColumn(self.forecast),
            progress.TextColumn("{task.fields[status]}", style="dim", markup=False),
            console=self._console,
            refresh_per_second=2,
        )
        self._task = self._bar.add_task("", total=None, status="")

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_interactive:
            self.status("")
            self._bar.stop()

    def __call__(self, finished: Round) -> None:
        spent, planned = finished.runs_spent, finished.runs_planned
        self.forecast.finished_round(spent, planned, finished.seconds["simulating"])
        self.count(spent, planned)
        if not self._console.is_interactive:
            parts = [self._summary(spent, planned), str(self.forecast)]
            self._console.out(", ".join(filter(None, parts)), highlight=False)

    def status(self, text: str) -> None:
        self._bar.update(self._task, status=text)

    def count(self, spent: int, planned: int) -> None:
        self.forecast.ran(spent, planned)
        self._bar.update(
            self._task, completed=spent, total=planned, description=self._summary(spent, planned)
        )

    def _summary(self, spent: int, planned: int) -> str:
        row = self.recorder.latest
        if not row:
            return f"{spent}/{planned} runs"
        line = f"round {row['round']}, {spent}/{planned} runs, {counted(row['scenarios'], 'scenario')}"
        for column, name in (("test_mae", "test MAE"), ("val_mae", "held-out MAE")):
            if not math.isnan(row.get(column, math.nan)):
                return f"{line}, {name} {number(row[column])}"
        return line


class _TimeLeftColumn(progress.ProgressColumn):
    def __init__(self, forecast: Forecast) -> None:
        super().__init__()
        self._forecast = forecast

    def render(self, task: progress.Task) -> Text:
        return Text(str(self._forecast), style="progress.remaining")


def _rough_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"

"""How a budget is spent, and the defaults that follow from the size of a problem."""

import math
from dataclasses import dataclass

from inp_lightning.errors import UserError
from inp_lightning.options import MOST_RUNS, require_flag, require_whole

STARTS = ("space_filling", "random", "block")
DEFAULT_ROUNDS = 8


@dataclass(frozen=True)
class LoopSettings:
    """The `loop` keys of docs/configuration.md. A size left as None is chosen for the problem."""

    budget: int | None = None
    batch_size: int | None = None
    initial: int | None = None
    start: str = "space_filling"
    candidates: int = 1024
    convergence: float | None = None
    convergence_rounds: int = 3
    offline: bool = False
    runs: int | None = None
    target: float | None = None
    asynchronous: bool = False

    def __post_init__(self) -> None:
        for name, least in {"runs": 2, "budget": 2, "batch_size": 1, "initial": 1}.items():
            if getattr(self, name) is not None:
                require_whole(f"loop.{name}", getattr(self, name), least)
        require_whole("loop.candidates", self.candidates, 1, MOST_RUNS)
        require_whole("loop.convergence_rounds", self.convergence_rounds, 1)
        for name in ("offline", "asynchronous"):
            require_flag(f"loop.{name}", getattr(self, name))
        if self.asynchronous and (self.offline or not self.runs):
            raise UserError(
                "loop.asynchronous chooses single runs as others end. Give loop=active and loop.runs."
            )
        if self.start not in STARTS:
            raise UserError(f"loop.start is {self.start!r}. Choose one of {', '.join(STARTS)}.")
        if self.convergence is not None and not (
            isinstance(self.convergence, int | float) and 0 <= self.convergence < 1
        ):
            raise UserError(f"loop.convergence is {self.convergence!r}. Give a fraction, such as 0.02.")
        if self.target is not None and not (isinstance(self.target, int | float) and 0 < self.target < 1):
            raise UserError(
                f"loop.target is {self.target!r}. Give the error left at which to stop, between 0 and 1, such "
                "as 0.1. A perfect surrogate leaves 0, and one that ignores the parameters leaves 1."
            )
        if self.target is not None and self.offline:
            raise UserError("loop.target needs rounds to stop between. Drop it, or use loop=active.")
        if self.runs and self.initial and self.initial > self.runs:
            raise UserError(
                f"loop.runs is {self.runs}, less than the {self.initial} runs of the first round. "
                "Raise it, or lower loop.initial."
            )
        if not self.runs and self.budget and self.initial and self.initial > self.budget:
            raise UserError(
                f"loop.budget is {self.budget}, less than the {self.initial} scenarios of the first round. "
                "Raise it, or lower loop.initial."
            )

    def check_size(self) -> None:
        """For a simulator, as against a table. A vast budget is a mere cap where the rounds have sizes."""
        for name in (
            ("runs", "budget")
            if self.offline or not (self.initial and self.batch_size)
            else ("initial", "batch_size")
        ):
            if getattr(self, name) is not None:
                require_whole(f"loop.{name}", getattr(self, name), 1, MOST_RUNS)

    def sizes(self, dimension: int, available: float) -> tuple[int, int, int]:
        """The budget, initial count and batch size, where `available` scenarios exist to choose from."""
        usual = max(min(10 * dimension, 200), 20, 2 * (self.initial or 0))
        budget = int(min(self.budget or usual, available))
        initial = min(self.initial or _usual_initial(dimension, budget), budget)
        return budget, initial, self.batch_size or _usual_batch(budget - initial)

    def sizes_in_runs(self, dimension: int, runs: int, workers: int) -> tuple[int, int]:
        """The runs of the first round and of each later one. The defaults leave none of the `workers` idle."""
        # However many workers there are, half of the runs wait for a surrogate to choose them.
        filled = min(_round_up(_usual_initial(dimension, runs), workers), max(runs // 2, 2))
        initial = min(self.initial or filled // workers * workers or filled, runs)
        return initial, self.batch_size or _round_up(_usual_batch(runs - initial), workers)

    def has_converged(self, errors: list[float]) -> bool:
        """Whether the last few rounds failed to cut the best earlier error by the fraction `convergence`."""
        earlier, recent = errors[: -self.convergence_rounds], errors[-self.convergence_rounds :]
        if self.convergence is None or not earlier:
            return False
        return min(recent) >= (1 - self.convergence) * min(earlier)


def _usual_initial(dimension: int, budget: int) -> int:
    return max(min(max(2 * dimension, budget // 5), budget // 2), 2)


def _usual_batch(left: int) -> int:
    return max(math.ceil(left / (DEFAULT_ROUNDS - 1)), 1)


def _round_up(count: int, step: int) -> int:
    return math.ceil(count / step) * step

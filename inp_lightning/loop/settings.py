"""How a budget is spent, and the defaults that follow from the size of a problem."""

import math
from dataclasses import dataclass

from inp_lightning.errors import UserError

STARTS = ("space_filling", "random", "block")
DEFAULT_ROUNDS = 8


def require_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise UserError(f"{name} is {value!r}. Give a whole number of at least {least}.")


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

    def __post_init__(self) -> None:
        for name, least in {"budget": 2, "batch_size": 1, "initial": 1}.items():
            if getattr(self, name) is not None:
                require_whole(f"loop.{name}", getattr(self, name), least)
        require_whole("loop.candidates", self.candidates, 1)
        require_whole("loop.convergence_rounds", self.convergence_rounds, 1)
        if not isinstance(self.offline, bool):
            raise UserError(f"loop.offline is {self.offline!r}. Give true or false.")
        if self.start not in STARTS:
            raise UserError(f"loop.start is {self.start!r}. Choose one of {', '.join(STARTS)}.")
        if self.convergence is not None and not (
            isinstance(self.convergence, int | float) and 0 <= self.convergence < 1
        ):
            raise UserError(f"loop.convergence is {self.convergence!r}. Give a fraction, such as 0.02.")
        if self.budget and self.initial and self.initial > self.budget:
            raise UserError(
                f"loop.budget is {self.budget}, less than the {self.initial} scenarios of the first round. "
                "Raise it, or lower loop.initial."
            )

    def sizes(self, dimension: int, available: float) -> tuple[int, int, int]:
        """The budget, initial count and batch size, where `available` scenarios exist to choose from."""
        usual = max(min(10 * dimension, 200), 20, 2 * (self.initial or 0))
        budget = int(min(self.budget or usual, available))
        initial = min(self.initial or max(min(max(2 * dimension, budget // 5), budget // 2), 2), budget)
        return (
            budget,
            initial,
            self.batch_size or max(math.ceil((budget - initial) / (DEFAULT_ROUNDS - 1)), 1),
        )

    def has_converged(self, errors: list[float]) -> bool:
        """Whether the last few rounds failed to cut the best earlier error by the fraction `convergence`."""
        earlier, recent = errors[: -self.convergence_rounds], errors[-self.convergence_rounds :]
        if self.convergence is None or not earlier:
            return False
        return min(recent) >= (1 - self.convergence) * min(earlier)

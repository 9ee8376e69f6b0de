"""What the loop tells its observers after each round."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from inp_lightning.data.runs import Runs
from inp_lightning.surrogates.prediction import Prediction

if TYPE_CHECKING:
    from inp_lightning.simulators.execution.runner import Failure
    from inp_lightning.surrogates.base import Surrogate


@dataclass(frozen=True, eq=False, kw_only=True)
class Round:
    """One pass of choose, simulate, train.

    An observer may see an `index` again, after a crash or when a changed model starts over from round 0.
    The new round then replaces that one and all later ones.
    """

    index: int
    surrogate: "Surrogate"
    train: Runs
    scenarios: int
    simulations: int
    budget: int
    """The most scenarios that the study may end with."""
    runs_spent: int = 0
    """The runs that count against the budget so far. Under `loop.runs`, failed ones do."""
    runs_planned: int = 0
    """What `runs_spent` will be at the end, unless the study stops early."""
    added: np.ndarray
    """The (scenario, parameter) values that gained runs in this round: new ones, or replicated ones."""
    seconds: Mapping[str, float]
    """This round's time spent "simulating", "training" and "scoring"."""
    validation: Runs | None = None
    test: Runs | None = None
    candidates: np.ndarray | None = None
    scores: np.ndarray | None = None
    """The acquisition's score of each of `candidates`, from which `added` was chosen."""
    holdout: tuple[Prediction, Runs] | None = None
    """With no validation set: runs, as predicted by a surrogate or a fold model that had not seen them."""
    failures: Sequence["Failure"] = ()
    """Every failed run so far."""


Observer = Callable[[Round], None]

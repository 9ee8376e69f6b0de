"""What the stack asks of a component."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor, nn

from inp_lightning.data.runs import Problem
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.training_set import TrainingSet


@dataclass(frozen=True)
class Settings:
    """The `model` keys that shape components. docs/configuration.md describes them."""

    members: int
    width: int
    features: int
    graph_width: int
    weight_penalty: float
    fluxes: int
    recurrent: bool
    effort: float = 1.0
    """The share of its usual steps that a fit outside the schedule takes."""
    inputs: int = 0
    """The number of inputs in time."""
    sources: int = 0
    """The number of other sources, whose features come last."""


class CrossValidated(NamedTuple):
    """The training scenarios (scenario, day, output), by models that had not seen them and by those that had."""

    out_of_fold: Tensor
    in_sample: Tensor


class Curves(NamedTuple):
    """A mean (scenario, day, output), and (member, scenario, day, output) curves that it might as well be."""

    mean: Tensor
    members: Tensor


class Component(nn.Module, ABC):
    """A round is `condition`, any steps on `loss`, then `finish`. Curves are in the simulator's units."""

    label: str
    """What the report calls it."""
    useful_from: ClassVar[int] = 0
    """With fewer scenarios it lies dormant, unless nothing else could be fitted."""
    judged_by_one_member: ClassVar[bool] = False
    """Whether an out-of-fold curve is that of just one of the members whose mean it predicts with."""
    handicap: ClassVar[float] = 1.0
    """Its out-of-fold errors count this many times when the components are weighed."""
    is_causal: ClassVar[bool] = False
    """Whether it reads inputs in time, and no day of its curves depends on a later day's."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__()

    @staticmethod
    @abstractmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        """Whether it is worth building at all."""

    def accepts(self, scenarios: int) -> bool:
        """Whether it can be fitted to so many scenarios."""
        return True

    def start_afresh(self) -> None:
        """Make the next round a first one."""

    def condition(self, training: TrainingSet) -> None:
        self.training_set = training

    @abstractmethod
    def finish(self) -> CrossValidated:
        """Do what follows in closed form from the round's weights."""

    @abstractmethod
    def curves(self, inputs: Inputs) -> Curves: ...

    def mean(self, inputs: Inputs) -> Tensor:
        return self.curves(inputs).mean

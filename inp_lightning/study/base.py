"""What every part of a `Study` stands on: the surrogate, its folder and its simulator."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from inspect import isfunction
from pathlib import Path
from typing import Any

from inp_lightning.calibration.training_record import TrainingRecord
from inp_lightning.data.seeds import derive_seed
from inp_lightning.errors import UserError
from inp_lightning.nn.precision import in_single_precision
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.options import RunnerOptions
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.given import at_trained_fidelity
from inp_lightning.surrogates.base import Surrogate


@dataclass(frozen=True, eq=False, repr=False)
class StudyBase:
    surrogate: Surrogate
    folder: Path
    simulator: Simulator | None = None

    def __init_subclass__(cls) -> None:
        """Every question is answered in float32, whatever default the user's script has given torch."""
        for name, method in list(vars(cls).items()):
            if isfunction(method) and not name.startswith("_"):
                setattr(cls, name, in_single_precision(method))

    @cached_property
    def experience(self) -> TrainingRecord:
        return TrainingRecord(self.surrogate, self.folder)

    def _runner(
        self, purpose: str, output_dir: str | Path | None, seed: int, options: Mapping[str, Any]
    ) -> Runner:
        if self.simulator is None or not self.simulator.makes_runs:
            raise UserError(
                "Real runs need the simulator. Name it as you did for training: simulator=... in a command, or "
                "load(folder, simulator) in Python."
            )
        folder = Path(output_dir) / "runs" if output_dir else self.folder / purpose
        return Runner(
            at_trained_fidelity(self.simulator, self.folder),
            folder,
            derive_seed(seed, purpose),
            RunnerOptions(**options),
        )

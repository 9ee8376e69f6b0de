"""A trained surrogate, and what can be asked of it from Python. Each kind of question has a file here."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from inp_lightning.acquisition.catalogue import build_acquisition, check_pair, default_acquisition
from inp_lightning.data.store import STUDY_FOLDER
from inp_lightning.errors import UserError
from inp_lightning.loop.candidates import Chooser
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.loop.suggestions import suggest_runs, suggest_scenarios
from inp_lightning.options import MOST_RUNS, require_whole
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.function import Function
from inp_lightning.simulators.given import as_simulator
from inp_lightning.study.calibration import CalibrationMethods
from inp_lightning.study.forecasts import ForecastMethods
from inp_lightning.study.predictions import PredictionMethods
from inp_lightning.surrogates.catalogue import model_name
from inp_lightning.surrogates.saving import load_surrogate, surrogate_folder


def load(folder: str | Path, simulator: Simulator | Function | str | None = None) -> "Study":
    """Open a study's `output_dir`, or its surrogate alone.

    Covariates and real runs need the `simulator` too. A function takes the study's own parameters.
    """
    of_waves = Path(folder) / STUDY_FOLDER
    saved = surrogate_folder(of_waves if (of_waves / "waves.json").exists() else folder)
    surrogate = load_surrogate(saved)
    if not isinstance(simulator, Simulator | None):
        simulator = as_simulator(simulator, surrogate.problem.space)
    return Study(surrogate, saved.parent if saved.name == "surrogate" else saved, simulator)


@dataclass(frozen=True, eq=False, repr=False)
class Study(PredictionMethods, ForecastMethods, CalibrationMethods):
    """A trained `surrogate` and the `folder` that holds its runs and report. `fit` and `load` give one."""

    def __repr__(self) -> str:
        from inp_lightning.reporting.training.notebook import study_line

        return f"<{study_line(self.surrogate, self.folder)}>"

    def _repr_html_(self) -> str:
        from inp_lightning.reporting.training.notebook import study_html

        return study_html(self.surrogate, self.folder)

    @property
    def metrics(self) -> pd.DataFrame:
        """A row per round."""
        return pd.read_csv(self.folder / "metrics.csv")

    def suggest(
        self,
        count: int | None = None,
        acquisition: str | None = None,
        seed: int = 0,
        *,
        runs: int | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """What is most worth simulating next, one column a parameter.

        Ask for a `count` of new scenarios, or for a number of `runs`. Those may include replicates of known
        scenarios, and the column `runs` says how many each row is for.
        """
        require_whole("seed", seed, 0)
        for name, asked in (("count", count), ("runs", runs)):
            if asked is not None:
                require_whole(name, asked, 1, MOST_RUNS)
        model = model_name(self.surrogate)
        state = LoopState.load(self.folder)
        source = self._covariate_source()
        acquisition = acquisition or default_acquisition(model)
        check_pair(model, acquisition)
        chooser = Chooser(
            build_acquisition(acquisition, **settings),
            source,
            source.protocol().pool if source else None,
            LoopSettings.candidates,
            state.recipe.replicates if state else Simulator.replicates,
            seed,
        )
        if runs is None and count is not None:
            return suggest_scenarios(self.surrogate, chooser, state, count)
        if count is None and runs is not None:
            return suggest_runs(self.surrogate, chooser, state, runs)
        raise UserError("Give one of count, for new scenarios, and runs, which may include replicates.")

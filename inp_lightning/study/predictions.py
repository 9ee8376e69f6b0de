"""The methods of `Study` that answer what-if questions."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from inp_lightning.data.courses import Courses
from inp_lightning.decisions.background import Posterior
from inp_lightning.errors import UserError
from inp_lightning.options import MOST_DRAWS, require_whole
from inp_lightning.reporting.labelled import LabelledPrediction
from inp_lightning.reporting.training.sensitivity import sobol_indices
from inp_lightning.study.decisions import DecisionMethods
from inp_lightning.study.scenarios import WhatIf, notice_unused
from inp_lightning.surrogates.totals import totalled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PredictionMethods(DecisionMethods):
    """A prediction under a posterior is a comparison's runs, so these build on the decisions' methods."""

    def predict(
        self,
        scenarios: WhatIf,
        draws: int = 400,
        seed: int = 0,
        *,
        posterior: Posterior | None = None,
        region: str | None = None,
        inputs: Courses | None = None,
    ) -> LabelledPrediction:
        """The distribution of a new run of each scenario: `mean`, `median`, `quantile`, `sample`, `to_frame`.

        A `posterior`, or that of one of its regions, gives the parameters that the scenarios leave out. `inputs`
        gives inputs in time any course, such as `{"closure": {0: 0, 20: 0.5, 50: 0}}`, in place of their parameters.
        """
        require_whole("draws", draws, 2, MOST_DRAWS)
        if posterior is not None:
            return self.labelled(
                self.compare(scenarios, posterior, draws, seed, region=region, inputs=inputs)
            )
        notice_unused(region)
        labels, values, courses = self.what_if(scenarios, inputs)
        prediction = self.surrogate.predict(
            replace(self.with_covariates(values), inputs=courses), draws, seed
        )
        return LabelledPrediction(prediction.draws, self.surrogate.problem, labels)

    def what_if(
        self, scenarios: WhatIf, inputs: Courses | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The values as given, NaN where `inputs` stand for them; the same with stand-ins; and the inputs' courses.

        :meta private:
        """
        if inputs is None:
            return (values := self.values(scenarios)), values, None
        given = self._read(scenarios, partial=True)
        values, courses = self.with_inputs(given, inputs)
        for scenario, index in np.argwhere(np.isnan(values))[:1]:
            raise UserError(
                f"Scenario {scenario} has no {self.surrogate.problem.space.names[index]}, and inputs has no course "
                "that stands for it. Add it to the scenarios, or give the course."
            )
        return given, self.values(values), courses

    def plot(
        self,
        scenarios: WhatIf,
        path: str | Path | None = None,
        *,
        posterior: Posterior | None = None,
        region: str | None = None,
        inputs: Courses | None = None,
    ) -> "Figure":
        """Draw what `predict` gives: medians and 90% intervals, one panel an output. Saved where a `path` is given."""
        from inp_lightning.reporting.decisions.what_if_figure import what_if_figure

        totals = replace(self, surrogate=totalled(self.surrogate))
        prediction = totals.predict(scenarios, posterior=posterior, region=region, inputs=inputs)
        figure = what_if_figure(prediction.problem, prediction.values, prediction)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def sensitivity(self, samples: int = 1024, seed: int = 0) -> pd.DataFrame:
        """Sobol indices: each parameter's share in the variance of each output's mean and peak."""
        require_whole("samples", samples, 2, MOST_DRAWS)
        return sobol_indices(totalled(self.surrogate), samples, seed, self.with_covariates)

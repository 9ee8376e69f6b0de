"""The methods of `Study` that answer what-if questions."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from inp_lightning.decisions.background import (
    Posterior,
)
from inp_lightning.loop.settings import require_whole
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
    ) -> LabelledPrediction:
        """The distribution of a new run of each scenario: `mean`, `median`, `quantile`, `sample`, `to_frame`.

        A `posterior`, or that of one of its regions, gives the parameters that the scenarios leave out.
        """
        require_whole("draws", draws, 2)
        if posterior is not None:
            return self.labelled(self.compare(scenarios, posterior, draws, seed, region=region))
        notice_unused(region)
        values = self.values(scenarios)
        prediction = self.surrogate.predict(self.with_covariates(values), draws, seed)
        return LabelledPrediction(prediction.draws, self.surrogate.problem, values)

    def plot(
        self,
        scenarios: WhatIf,
        path: str | Path | None = None,
        *,
        posterior: Posterior | None = None,
        region: str | None = None,
    ) -> "Figure":
        """Draw what `predict` gives: medians and 90% intervals, one panel an output. Saved where a `path` is given."""
        from inp_lightning.reporting.decisions.what_if_figure import what_if_figure

        totals = replace(self, surrogate=totalled(self.surrogate))
        prediction = totals.predict(scenarios, posterior=posterior, region=region)
        figure = what_if_figure(prediction.problem, prediction.values, prediction)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def sensitivity(self, samples: int = 1024, seed: int = 0) -> pd.DataFrame:
        """Sobol indices: each parameter's share in the variance of each output's mean and peak."""
        return sobol_indices(totalled(self.surrogate), samples, seed, self.with_covariates)

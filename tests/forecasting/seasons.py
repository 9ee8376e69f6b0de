"""A surrogate of one wave a season, and regions that report it weekly."""

import numpy as np
import pandas as pd
import torch

from inp_lightning.data.runs import Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.study import Study
from inp_lightning.surrogates.base import Surrogate

START, WEEKS, PEOPLE = "2024-09-01", 26, 1_000_000
POPULATIONS = {"01": 5_000_000, "02": 700_000, "04": 7_000_000}
SATURDAYS = pd.date_range("2024-09-07", periods=WEEKS, freq="7D").strftime("%Y-%m-%d")


def wave(weeks, peak=16.0, height=300.0):
    return 5 + height * np.exp(-(((weeks - peak) / 6) ** 2))


class Season(Surrogate):
    def __init__(self, step_days=7):
        days = tuple(range(WEEKS * 7 // step_days))
        space = ParameterSpace.parse({"peak": [10, 22], "height": [100, 500]})
        super().__init__(Problem(space, days, ("admissions",), population=PEOPLE, step_days=step_days))

    def condition(self, runs):
        raise NotImplementedError

    def loss(self, scenario_indices):
        raise NotImplementedError

    def mean_curves(self, inputs):
        unit, share = inputs.features.numpy(), self.problem.step_days / 7
        weeks = (np.array(self.problem.days) + 0.5) * share - 0.5
        return torch.tensor(share * wave(weeks, 10 + 12 * unit[:, :1], 100 + 400 * unit[:, 1:]))[..., None]

    def draw_runs(self, inputs, count):
        return torch.poisson(self.mean_curves(inputs)[:, None].expand(-1, count, -1, -1))


def study(folder, step_days=7):
    return Study(Season(step_days), folder)


def admissions(seed=0):
    random = np.random.default_rng(seed)
    return pd.concat(
        pd.DataFrame(
            {
                "location": name,
                "date": SATURDAYS,
                "admissions": random.poisson(wave(np.arange(WEEKS)) * people / PEOPLE),
            }
        )
        for name, people in POPULATIONS.items()
    ).reset_index(drop=True)


def versions(first_share=1.0):
    """Each week is first published a week later, at this share of its value, and in full the week after."""
    final = admissions()

    def published(days, share):
        dates = (pd.to_datetime(final["date"]) + pd.Timedelta(days=days)).dt.strftime("%Y-%m-%d")
        return final.assign(as_of=dates, admissions=(final["admissions"] * share).round().astype(int))

    return pd.concat([published(7, first_share), published(14, 1)], ignore_index=True)

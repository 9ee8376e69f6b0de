"""Simulators and a schedule small enough to train many times."""

import numpy as np
import pandas as pd

import inp_lightning as inp
from inp_lightning.simulators.seir import SEIR

TINY = {"members": 2, "width": 8, "schedule": {"epochs": 2, "steps_per_epoch": 2}}
RANGES = {"rate": [0.0, 0.3], "start": [5, 20]}


def small_seir():
    return SEIR(replicates=3, horizon=8)


def growth_function():
    """Made inside a function, so that workers receive it by value."""

    def growth(parameters, seed):
        if parameters["rate"] > 0.35:
            raise ValueError("too fast")
        expected = parameters["start"] * np.exp(parameters["rate"] * np.arange(6))
        return np.random.default_rng(seed).poisson(expected)

    return growth


def growth_table(scenarios):
    growth = growth_function()
    return pd.DataFrame(
        {**scenario, "replicate": replicate, "day": day, "cases": cases}
        for scenario in scenarios
        for replicate in range(2)
        for day, cases in enumerate(growth(scenario, replicate))
    )


def some_scenarios(count):
    space = inp.ParameterSpace.parse(RANGES)
    return [space.native(row) for row in space.design(count, seed=1)]


def fit(simulator, folder, parameters=None, **options):
    """The study, and the rounds that this call trained."""
    rounds = []
    observers = [rounds.append, *options.pop("observers", [])]
    options = {"model_settings": TINY, **({} if options.get("offline") else {"candidates": 16}), **options}
    return inp.fit(simulator, parameters, output_dir=folder, observers=observers, **options), rounds


def outcome(folder):
    """All that must not depend on how a run was interrupted. The weights' file is named by its content."""
    metrics = pd.read_csv(folder / "metrics.csv").filter(regex="^(?!.*seconds)")
    weights = [path.name for path in (folder / "surrogate").glob("weights-*")]
    return metrics.to_csv(), (folder / "runs.csv").read_text(), weights

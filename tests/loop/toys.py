"""Simulators and a schedule small enough to train many times."""

import numpy as np
import pandas as pd
import torch

import inp_lightning as inp
from inp_lightning.acquisition.selectors import Selection
from inp_lightning.loop.candidates import among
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


class Average(inp.Surrogate):
    """Predicts the mean of all runs, and costs nothing to train."""

    default_schedule = inp.Schedule(epochs=1, steps_per_epoch=1)

    def __init__(self, problem, schedule=None):
        super().__init__(problem, schedule)
        self.level = torch.nn.Parameter(torch.zeros(()))

    def condition(self, runs):
        self.keep("curve", torch.tensor(np.nanmean(runs.outputs, axis=(0, 1))).float())

    def loss(self, scenario_indices):
        return -self.level

    def mean_curves(self, inputs):
        return self.curve.expand(len(inputs), -1, -1) + self.level

    def draw_runs(self, inputs, count):
        return self.mean_curves(inputs)[:, None].repeat(1, count, 1, 1)


class Replicating(inp.Acquisition):
    """A known scenario, then a new one twice, and so on."""

    def choose(self, request):
        values = request.candidates.values
        known = request.generator.permutation(values[among(values, request.known)])
        new = np.repeat(values[~among(values, request.known)], 2, axis=0)
        rows = np.concatenate([known[:1], new, known])[: request.count]
        return Selection(rows, np.zeros(len(values)))


class Logged(inp.Simulator):
    """The growth model, which notes each call in a file. It fails above a rate of 0.35."""

    def __init__(self, log, parameters=RANGES, replicates=2):
        self.log, self.space, self.replicates = log, inp.ParameterSpace.parse(parameters), replicates

    def fingerprint(self):
        return {}

    def run(self, parameters, seed):
        with self.log.open("a") as file:
            file.write(f"{parameters} {seed}\n")
        return growth_function()(parameters, seed)

    @property
    def calls(self):
        return self.log.read_text().splitlines()


def fit_cheaply(simulator, folder, **options):
    defaults = {"model": "average", "model_settings": {}, "acquisition": "replicating", "retries": 0}
    return fit(simulator, folder, **defaults | options)

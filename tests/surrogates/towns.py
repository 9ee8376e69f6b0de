"""A small simulator with a graph, covariates and an initial state, which shares no code with `leam`."""

import numpy as np

import inp_lightning as inp

PEOPLE = np.array([60_000, 30_000, 10_000])


class Towns(inp.Simulator):
    space = inp.ParameterSpace.parse({"contact": [0.2, 0.6], "closure": [0.0, 0.7]})
    outputs = ("susceptible", "infectious", "cases")
    covariates = ("contact",)
    replicates = 4
    start = (99_000.0, 1000, 300)
    graph = inp.Graph(np.array([[0, 1, 1], [1, 0, 2]]), np.ones(3), PEOPLE.astype(float))

    def __init__(self, days=12):
        self.days = range(1, days + 1)

    def contacts(self, contact, closure):
        daily = np.full((len(self.days), 3), contact)
        daily[5:, :2] *= 1 - closure
        return daily

    def scenarios(self, values):
        covariates = np.array([self.contacts(*row) for row in values])[..., None]
        return inp.Scenarios(values, covariates, np.tile(self.start, (len(values), 1)))

    def run(self, parameters, seed):
        rng, infectious, totals = np.random.default_rng(seed), PEOPLE // 100, []
        susceptible = PEOPLE - infectious
        for contact in self.contacts(**parameters):
            cases = rng.binomial(susceptible, -np.expm1(-contact * infectious / PEOPLE))
            susceptible, infectious = susceptible - cases, rng.binomial(infectious, 0.75) + cases
            totals.append(self.report(susceptible, infectious, cases))
        return np.array(totals)

    def report(self, susceptible, infectious, cases):
        return [susceptible.sum(), infectious.sum(), cases.sum()]


class EachTown(Towns):
    """A field, beside an output that has no place."""

    outputs = ("cases[node=0]", "cases[node=1]", "cases[node=2]", "infectious")
    start = (180.0, 90, 30, 1000)

    def report(self, susceptible, infectious, cases):
        return [*cases, infectious.sum()]

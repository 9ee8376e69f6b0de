"""Simulators with timed policies. Each can also be run under a course that its parameters cannot describe."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.blocks import infected_agents, leave, named

Parameters = Mapping[str, float]
Courses = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Timed:
    """`policy` gives each input's course by day, and `inputs` says the same to the surrogate."""

    model: Callable[[Parameters, Courses, int], dict[str, Any]]
    policy: Callable[[Parameters, np.ndarray], Courses]
    days: int
    ranges: dict[str, list[float]]
    inputs: dict[str, str]

    def __call__(self, parameters: Parameters, seed: int) -> dict[str, Any]:
        return self.model(parameters, self.policy(parameters, np.arange(self.days)), seed)


def _window(p: Parameters, day: np.ndarray) -> Courses:
    return {"policy": p["strength"] * (day >= p["start"]) * (day < p["start"] + p["length"])}


WINDOW = {"policy": "strength * (day >= start) * (day < start + length)"}


def lockdown(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """The suite's epidemic with a lockdown and a rebound."""
    rng, n = np.random.default_rng(seed), 200_000
    s, e, i, h, rows = n - 200, 100, 100, 0, []
    for cut in u["policy"]:
        new = leave(rng, s, p["r0"] / 5 * (1 - cut) * i / n)
        ill, done = leave(rng, e, 1 / 3), leave(rng, i, 1 / 5)
        h += rng.binomial(done, p["severe"]) - leave(rng, h, 1 / 9)
        s, e, i = s - new, e + new - ill, i + ill - done
        rows.append((ill, h))
    return named("cases beds", rows)


def town(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """The tutorial's outbreak."""
    rng, n, e = np.random.default_rng(seed), 100_000, round(p["seeds"])
    s, i, h, rows = n - 2 * e, e, 0, []
    for cut in u["policy"]:
        new = rng.binomial(s, p["r0"] / 4 * (1 - cut) * i / n)
        ill, done = rng.binomial(e, 1 / 3), rng.binomial(i, 1 / 4)
        h += rng.binomial(done, 0.04) - rng.binomial(h, 1 / 8)
        s, e, i = s - new, e + new - ill, i + ill - done
        rows.append((ill, h))
    return named("cases beds", rows)


def vaccination(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """Two groups, each with its own campaign, which acts through its running total."""
    rng, n = np.random.default_rng(seed), np.array([160_000, 40_000])
    i = np.array([160, 20])
    s, dead, rows = n - i, 0, []
    for doses in zip(u["young"], u["old"], strict=True):
        new = leave(rng, s, p["r0"] / 7 * np.array([[0.9, 0.1], [0.4, 0.4]]) @ (i / n))
        done = leave(rng, i, 1 / 7)
        s = s - new
        s, i = s - leave(rng, s, p["efficacy"] * np.array(doses)), i + new - done
        dead += rng.binomial(done, [0.002, 0.05]).sum()
        rows.append((new.sum(), dead))
    return named("cases deaths", rows)


def ages(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """Three age groups, where the policy is a small part of eleven parameters."""
    rng, n = np.random.default_rng(seed), np.array([60_000, 180_000, 60_000])
    e = i = np.full(3, int(p["seeds"]))
    s, h, rows = n - 2 * e, np.zeros(3, int), []
    for cut in u["policy"]:
        mix = np.array([[p["school"] * (1 - cut), 3, 1], [1, p["work"] * (1 - cut / 3), 1], [1, 3, 2.5]])
        new = leave(rng, s, p["beta"] * (1 - p["caution"] * h.sum() / (h.sum() + 300)) * (mix @ (i / n)))
        ill, done = leave(rng, e, 1 / p["latent"]), leave(rng, i, 1 / p["period"])
        h = h + rng.binomial(done, [0.002, 0.02, p["severe"]]) - leave(rng, h, 1 / 9)
        s, e, i = s - new, e + new - ill, i + ill - done
        rows.append((ill[0], ill[1:].sum(), h.sum()))
    return named("children adults beds", rows)


def heating(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """A house by the hour, under a daily cycle of weather, with a signed output and one that responds at once."""
    rng, air, walls, rows = np.random.default_rng(seed), 4.0, 4.0, []
    for hour, power in enumerate(u["policy"]):
        outside = -6 + p["swing"] * np.sin(2 * np.pi * hour / 24) + rng.normal(0, 1)
        used = power * (1.5 - air / 30)
        air += used + 0.2 * (walls - air) + p["leak"] * (outside - air)
        walls += (air - walls) / p["mass"]
        rows.append((air + rng.normal(0, 0.1), rng.poisson(40 * used + 10)))
    return named("temperature demand", rows)


def starsim(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """Starsim's SIS among 5,000 agents, whose susceptibility an intervention cuts."""
    import starsim as ss

    def cut(simulation: Any) -> None:
        simulation.networks.randomnet.edges.beta[:] = 1 - u["policy"][simulation.ti]

    disease = ss.SIS(
        beta=ss.perday(p["beta"]),
        dur_inf=ss.lognorm_ex(mean=ss.days(p["period"]), std=ss.days(2)),
        waning=ss.perday(0.05),
        init_prev=0.02,
    )
    return infected_agents(disease, cut, 5000, len(u["policy"]) - 1, seed)


def fishery(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """A stock whose young take four seasons to mature, fished hard but for a moratorium."""
    rng, adults, young, rows = np.random.default_rng(seed), 20_000, [4000] * 4, []
    for closed in u["policy"]:
        caught = leave(rng, adults, p["effort"] * (1 - closed))
        young.append(
            rng.poisson(p["births"] * adults * np.exp(-adults / p["capacity"] + rng.normal(0, 0.05)))
        )
        adults = adults - caught
        adults += young.pop(0) - leave(rng, adults, 0.1)
        rows.append((adults, caught))
    return named("stock catch", rows)


def ward(p: Parameters, u: Courses, seed: int) -> dict[str, Any]:
    """A waiting list under a surge of referrals, with extra staff who are phased in."""
    rng, waiting, rows = np.random.default_rng(seed), 200, []
    for day, extra in enumerate(u["policy"]):
        waiting += rng.poisson(100 + p["surge"] * np.exp(-(((day - 35) / p["width"]) ** 2)))
        treated = min(rng.poisson((105 + extra) * waiting / (waiting + 30)), waiting)
        waiting -= treated
        waiting -= rng.binomial(waiting, p["leaving"])
        rows.append((waiting, treated))
    return named("waiting treated", rows)


DEVELOPMENT = {
    "lockdown": Timed(
        lockdown,
        _window,
        150,
        {
            "r0": [1.8, 3.2],
            "start": [10, 40],
            "length": [15, 60],
            "strength": [0.3, 0.8],
            "severe": [0.02, 0.08],
        },
        WINDOW,
    ),
    "town": Timed(
        town,
        lambda p, day: {"policy": p["cut"] * (day >= p["start"])},
        120,
        {"r0": [1.6, 2.4], "seeds": [15, 100], "start": [28, 56], "cut": [0.0, 0.6]},
        {"policy": "cut * (day >= start)"},
    ),
    "vaccination": Timed(
        vaccination,
        lambda p, day: {group: p[f"{group}_rate"] * (day >= p[f"{group}_day"]) for group in ("young", "old")},
        120,
        {
            "r0": [1.6, 2.4],
            "efficacy": [0.6, 0.95],
            "young_rate": [0, 0.02],
            "young_day": [0, 50],
            "old_rate": [0, 0.04],
            "old_day": [0, 50],
        },
        {group: f"{group}_rate * (day >= {group}_day)" for group in ("young", "old")},
    ),
    "ages": Timed(
        ages,
        _window,
        100,
        {
            "beta": [0.028, 0.045],
            "school": [5, 12],
            "work": [5, 9],
            "severe": [0.08, 0.2],
            "seeds": [20, 100],
            "latent": [2, 4],
            "period": [4, 6],
            "caution": [0, 0.5],
            "start": [10, 40],
            "length": [10, 40],
            "strength": [0, 0.9],
        },
        WINDOW,
    ),
    "heating": Timed(
        heating,
        _window,
        72,
        {
            "swing": [2, 8],
            "leak": [0.03, 0.1],
            "mass": [8, 30],
            "start": [6, 30],
            "length": [8, 36],
            "strength": [0.5, 2.5],
        },
        WINDOW,
    ),
}
UNTUNED = {
    "starsim": Timed(
        starsim,
        _window,
        70,
        {
            "beta": [0.025, 0.05],
            "period": [6, 11],
            "start": [5, 25],
            "length": [10, 35],
            "strength": [0.2, 0.9],
        },
        WINDOW,
    ),
    "fishery": Timed(
        fishery,
        _window,
        80,
        {
            "births": [0.35, 0.6],
            "capacity": [30_000, 60_000],
            "effort": [0.15, 0.35],
            "start": [10, 40],
            "length": [8, 30],
            "strength": [0.3, 1],
        },
        WINDOW,
    ),
    "ward": Timed(
        ward,
        lambda p, day: {"policy": p["staff"] * np.clip((day - p["start"]) / p["ramp"], 0, 1)},
        90,
        {
            "surge": [40, 100],
            "width": [10, 22],
            "leaving": [0.002, 0.02],
            "start": [15, 50],
            "ramp": [1, 20],
            "staff": [0, 60],
        },
        {"policy": "staff * clip((day - start) / ramp, 0, 1)"},
    ),
}
"""No default was chosen by looking at these."""
SIMULATORS = DEVELOPMENT | UNTUNED

"""Pairs of an earlier or rougher simulator and the one that matters, and two at several sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.blocks import infected_agents, leave, named
from benchmarks.suite.development import DEVELOPMENT, ages, lockdown
from benchmarks.suite.untuned import UNTUNED, climate, clinic, predators

Function = Callable[[dict[str, Any], int], dict[str, Any]]


class Pair(NamedTuple):
    other: Function
    target: Function
    ranges: dict[str, Any]


def revised(p: dict[str, float], seed: int) -> dict[str, Any]:
    """`lockdown` with a longer latent period, a gradual lockdown, and people who react to full hospitals."""
    rng, n = np.random.default_rng(seed), 200_000
    s, e, i, h, cut, rows = n - 200, 100, 100, 0, 0.0, []
    for day in range(150):
        cut += 0.3 * (p["strength"] * (p["start"] <= day < p["start"] + p["length"]) - cut)
        contact = (1 - cut) * (1 - 0.2 * h / (h + 1000))
        new, ill, done = (
            leave(rng, s, p["r0"] / 5 * contact * i / n),
            leave(rng, e, 1 / 3.6),
            leave(rng, i, 1 / 5),
        )
        h += rng.binomial(done, p["severe"]) - leave(rng, h, 1 / 11)
        s, e, i = s - new, e + new - ill, i + ill - done
        rows.append((ill, h))
    return named("cases beds", rows)


def ages_pooled(p: dict[str, float], seed: int) -> dict[str, Any]:
    """A one-group, deterministic sketch of `ages`, shared out by population. It ignores four of the parameters."""
    share = np.array([0.2, 0.6, 0.2])
    contacts = share @ [p["young"] * (p["school"] + 3.9), p["work"] + 2, p["old"] * (p["care"] + 3.9)]
    e = i = 3 * p["seeds"]
    s, h, rows = 300_000 - 2 * e, 0.0, []
    for _ in range(100):
        new = s * -np.expm1(-p["beta"] * (1 - p["caution"] * h / (h + 300)) * contacts * i / 300_000)
        ill, done = e * -np.expm1(-1 / p["latent"]), i * -np.expm1(-1 / p["period"])
        h += done * (0.6 * p["severe_adult"] + 0.2 * p["severe_old"]) - h * -np.expm1(-1 / p["stay"])
        s, e, i = s - new, e + new - ill, i + ill - done
        rows.append((*(ill * share), h))
    return named("children adults elderly beds", rows)


def reversed_lockdown(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Curves that look like `lockdown`'s and mislead: each parameter acts in reverse."""
    return lockdown({name: sum(DEVELOPMENT["lockdown"][1][name]) - value for name, value in p.items()}, seed)


def predators_revised(p: dict[str, float], seed: int) -> dict[str, Any]:
    """A tenth of the hares have a refuge, lynx get in each other's way, and they breed a little better."""
    rng, hares, lynx, rows = np.random.default_rng(seed), 4000, 800, []
    for _ in range(80):
        for _ in range(4):
            eaten = rng.binomial(
                round(0.9 * hares), -np.expm1(-p["attack"] * lynx / (hares + 0.2 * lynx + 6000) / 4)
            )
            born = rng.poisson(p["birth"] * hares * max(1 - hares / p["capacity"], 0) / 4 + 1)
            lynx += rng.poisson(0.32 * eaten + 1) - rng.binomial(lynx, p["death"] / 4)
            hares += born - eaten
        rows.append((hares, lynx))
    return named("hares lynx", rows)


def clinic_revised(p: dict[str, float], seed: int) -> dict[str, Any]:
    """The day shift ends an hour sooner, staff hurry under a long queue, and some who see it turn away."""
    rng, waiting, lost, rows = np.random.default_rng(seed), 0, 0, []
    for hour in range(72):
        arriving = rng.poisson(p["arrivals"] * (1 + p["rush"] * np.sin(2 * np.pi * (hour - 7) / 24)))
        pressure = waiting / (waiting + 100)
        turned_away = rng.binomial(arriving, 0.15 * pressure)
        staff = p["staff"] * (1 if 8 <= hour % 24 < 19 else p["night"])
        waiting += arriving - turned_away
        waiting -= min(rng.poisson(3.8 * staff * (1 + 0.15 * pressure)), waiting)
        left = rng.binomial(waiting, p["impatience"])
        waiting, lost = waiting - left, lost + left + turned_away
        rows.append((waiting, lost))
    return named("waiting lost", rows)


def climate_revised(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Feedback weakens with warming, emissions turn over a decade, and the eruption's dust stays longer."""
    rng, surface, deep, forcing, rows = np.random.default_rng(seed), 0.0, 0.0, -1.0, []
    for year in range(100):
        forcing += 0.085 * (1 - (1 + p["removal"]) * np.clip((year - p["peak_year"]) / 10, 0, 1))
        total = forcing - p["eruption"] * np.exp(-(year - 30) / 3) * (year >= 30) + rng.normal(0, 0.15)
        imbalance = total - p["feedback"] * surface * (1 - 0.03 * surface)
        uptake = p["mixing"] * (surface - deep)
        surface, deep = surface + (imbalance - uptake) / p["inertia"], deep + uptake / 70
        rows.append((surface, imbalance))
    return named("warming imbalance", rows)


def starsim(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Starsim's SIR on a random network, with a timed cut in contacts. Its counts grow with `agents`."""
    import starsim as ss

    def cut(simulation: Any) -> None:
        simulation.networks.randomnet.edges.beta[:] = 1 - p["strength"] * (simulation.ti >= p["start"])

    disease = ss.SIR(
        beta=ss.perday(p["beta"]),
        dur_inf=ss.lognorm_ex(mean=ss.days(p["period"]), std=ss.days(2)),
        init_prev=p["initial"],
        p_death=0,
    )
    return infected_agents(disease, cut, p.get("agents", 20_000), 59, seed)


def lockdown_of_size(p: dict[str, float], seed: int) -> dict[str, Any]:
    """`lockdown` among any number of `people`."""
    rng, n = np.random.default_rng(seed), p.get("people", 200_000)
    e = i = n // 500
    s, h, rows = n - 2 * e, 0, []
    for day in range(120):
        cut = p["strength"] * (p["start"] <= day < p["start"] + p["length"])
        new, ill, done = (
            leave(rng, s, p["r0"] / 5 * (1 - cut) * i / n),
            leave(rng, e, 1 / 3),
            leave(rng, i, 1 / 5),
        )
        h += rng.binomial(done, p["severe"]) - leave(rng, h, 1 / 9)
        s, e, i = s - new, e + new - ill, i + ill - done
        rows.append((ill, h))
    return named("cases beds", rows)


LOCKDOWN = DEVELOPMENT["lockdown"][1]
PEOPLE = {"name": "people", "values": [20_000, 200_000], "costs": [1, 10]}
STARSIM = {
    "beta": [0.025, 0.06],
    "period": [5, 10],
    "initial": [0.01, 0.03],
    "start": [5, 30],
    "strength": [0, 0.8],
}
PAIRS = {
    "revised": Pair(lockdown, revised, LOCKDOWN),
    "sketch": Pair(ages_pooled, ages, DEVELOPMENT["ages"][1]),
    "misleading": Pair(reversed_lockdown, revised, LOCKDOWN),
}
REVISIONS = {
    "predators": Pair(predators, predators_revised, UNTUNED["predators"][1]),
    "clinic": Pair(clinic, clinic_revised, UNTUNED["clinic"][1]),
    "climate": Pair(climate, climate_revised, UNTUNED["climate"][1]),
}
"""No default was chosen by looking at these, nor at `starsim`."""

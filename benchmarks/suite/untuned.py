"""Four simulators of other kinds. No default was chosen by looking at them."""

from typing import Any

import numpy as np

from benchmarks.blocks import named


def predators(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Hares and lynx, in cycles that grow or fade."""
    rng, hares, lynx, rows = np.random.default_rng(seed), 4000, 800, []
    for _ in range(80):
        for _ in range(4):
            eaten = rng.binomial(hares, -np.expm1(-p["attack"] * lynx / (hares + 6000) / 4))
            born = rng.poisson(p["birth"] * hares * max(1 - hares / p["capacity"], 0) / 4 + 1)
            lynx += rng.poisson(0.3 * eaten + 1) - rng.binomial(lynx, p["death"] / 4)
            hares += born - eaten
        rows.append((hares, lynx))
    return named("hares lynx", rows)


def clinic(p: dict[str, float], seed: int) -> dict[str, Any]:
    """A queue over three days, by the hour, with a daily rush, a night shift and patients who give up."""
    rng, waiting, lost, rows = np.random.default_rng(seed), 0, 0, []
    for hour in range(72):
        waiting += rng.poisson(p["arrivals"] * (1 + p["rush"] * np.sin(2 * np.pi * (hour - 7) / 24)))
        staff = p["staff"] * (1 if 8 <= hour % 24 < 20 else p["night"])
        waiting -= min(rng.poisson(4 * staff), waiting)
        left = rng.binomial(waiting, p["impatience"])
        waiting, lost = waiting - left, lost + left
        rows.append((waiting, lost))
    return named("waiting lost", rows)


def climate(p: dict[str, float], seed: int) -> dict[str, Any]:
    """A two-layer energy balance under rising and falling emissions and one eruption. Its outputs are signed."""
    rng, surface, deep, forcing, rows = np.random.default_rng(seed), 0.0, 0.0, -1.0, []
    for year in range(100):
        forcing += 0.08 * (1 if year < p["peak_year"] else -p["removal"])
        total = forcing - p["eruption"] * np.exp(-(year - 30) / 2) * (year >= 30) + rng.normal(0, 0.15)
        imbalance, uptake = total - p["feedback"] * surface, p["mixing"] * (surface - deep)
        surface, deep = surface + (imbalance - uptake) / p["inertia"], deep + uptake / 100
        rows.append((surface, imbalance))
    return named("warming imbalance", rows)


def dosing(p: dict[str, float], seed: int) -> dict[str, Any]:
    """A drug and the tumour that it shrinks, measured with error on uneven days."""
    rng, gut, blood, tumour, rows = np.random.default_rng(seed), p["dose"], 0.0, 100.0, {}
    clearance = p["clearance"] * rng.lognormal(0, 0.05)
    for step in range(601):
        if step / 10 in (0, 1, 2, 3, 5, 7, 10, 14, 21, 28, 42, 60):
            rows[step / 10] = (blood * rng.lognormal(0, 0.05), tumour * rng.lognormal(0, 0.03))
        kill = p["potency"] * blood / (blood + 20) * np.exp(-p["resistance"] * step / 10)
        tumour *= np.exp((p["growth"] * np.log(1000 / tumour) - kill) / 10)
        gut, blood = (
            gut * (1 - p["absorption"] / 10),
            blood + (p["absorption"] * gut - clearance * blood) / 10,
        )
    return {"day": list(rows), **dict(zip(("drug", "tumour"), np.array(list(rows.values())).T, strict=True))}


UNTUNED = {
    "predators": (
        predators,
        {"birth": [0.2, 0.5], "attack": [0.7, 1.4], "death": [0.08, 0.16], "capacity": [12_000, 25_000]},
    ),
    "clinic": (
        clinic,
        {
            "arrivals": [30, 60],
            "rush": [0.2, 0.8],
            "staff": [8, 14],
            "night": [0.3, 0.8],
            "impatience": [0.02, 0.15],
        },
    ),
    "climate": (
        climate,
        {
            "peak_year": [30, 80],
            "removal": [0, 1.5],
            "eruption": [0, 4],
            "feedback": [0.7, 1.8],
            "mixing": [0.4, 1.0],
            "inertia": [5, 12],
        },
    ),
    "dosing": (
        dosing,
        {
            "dose": [50, 300],
            "absorption": [0.3, 2],
            "clearance": [0.05, 0.3],
            "potency": [0.1, 0.4],
            "resistance": [0, 0.08],
            "growth": [0.005, 0.03],
        },
    ),
}

"""Six simulators that the defaults were developed on, with other seeds and test scenarios than the benchmark's."""

from typing import Any

import numpy as np

from benchmarks.blocks import leave, named


def lockdown(p: dict[str, float], seed: int) -> dict[str, Any]:
    """An epidemic with a timed lockdown and a rebound."""
    rng, n = np.random.default_rng(seed), 200_000
    s, e, i, h, rows = n - 200, 100, 100, 0, []
    for day in range(150):
        cut = p["strength"] if p["start"] <= day < p["start"] + p["length"] else 0
        new = leave(rng, s, p["r0"] / 5 * (1 - cut) * i / n)
        ill = leave(rng, e, 1 / 3)
        done = leave(rng, i, 1 / 5)
        h += rng.binomial(done, p["severe"]) - leave(rng, h, 1 / 9)
        s, e, i = s - new, e + new - ill, i + ill - done
        rows.append((ill, h))
    return named("cases beds", rows)


def fadeout(p: dict[str, float], seed: int) -> dict[str, Any]:
    """A few introductions: the outbreak dies out, or takes off at a random time."""
    rng, n = np.random.default_rng(seed), 5000
    i = round(p["introductions"])
    s, rows = n - i, []
    for _ in range(90):
        new = leave(rng, s, p["r0"] / p["period"] * i / n)
        s, i = s - new, i + new - leave(rng, i, 1 / p["period"])
        rows.append(new)
    return {"cases": np.array(rows)}


def seasonal(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Three years of a seasonal infection with waning immunity, by week."""
    rng, n = np.random.default_rng(seed), 500_000
    s, i, rows = int(n / p["r0"]), 500, np.zeros(156)
    for day in range(156 * 7):
        beta = p["r0"] / 5 * (1 + p["amplitude"] * np.cos(2 * np.pi * (day - p["peak"]) / 364))
        new = leave(rng, s, beta * (i + p["imports"]) / n)
        s, i = s - new + leave(rng, n - s - i, 1 / p["immunity"]), i + new - leave(rng, i, 1 / 5)
        rows[day // 7] += new
    return {"cases": rows}


def ages(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Three age groups, 16 parameters of very unequal weight."""
    rng, n = np.random.default_rng(seed), np.array([60_000, 180_000, 60_000])
    mix = np.array([[p["school"], 3, p["visits"]], [1, p["work"], 1], [p["visits"], 3, p["care"]]])
    susceptibility = np.array([p["young"], 1, p["old"]])
    severe = np.array([0.002, p["severe_adult"], p["severe_old"]])
    e = i = np.full(3, int(p["seeds"]))
    s, h, rows = n - 2 * e, np.zeros(3, int), []
    for day in range(100):
        care = 1 - p["caution"] * h.sum() / (h.sum() + 300)
        new = leave(rng, s, p["beta"] * care * susceptibility * (mix @ (i / n)))
        ill, done = leave(rng, e, 1 / p["latent"]), leave(rng, i, 1 / p["period"])
        admitted = rng.binomial(done, severe)
        s = s - new
        s = s - leave(rng, s, p["vaccination"] * (day > p["vaccine_day"]) * np.array([0, 0.5, 2]))
        e, i, h = e + new - ill, i + ill - done, h + admitted - leave(rng, h, 1 / p["stay"])
        rows.append((*ill, h.sum()))
    return named("children adults elderly beds", rows)


def catchment(p: dict[str, float], seed: int) -> dict[str, Any]:
    """River flow under a fixed series of storms: spiky, and driven by an input that the surrogate never sees."""
    weather, rng = np.random.default_rng(7), np.random.default_rng(seed)
    rain = weather.gamma(0.8, 18, 120) * (weather.random(120) < 0.3) * rng.lognormal(0, 0.08, 120)
    soil, slow, quick, rows = 0.4 * p["capacity"], 20.0, np.zeros(2), []
    for fall in rain:
        runoff = fall * min(soil / p["capacity"], 1) ** p["shape"]
        soil = (soil + fall - runoff) * (1 - p["evaporation"] / p["capacity"])
        slow += (1 - p["split"]) * runoff
        quick[0] += p["split"] * runoff
        out = quick * p["quick"]
        quick += [-out[0], out[0] - out[1]]
        rows.append(out[1] + slow * p["slow"])
        slow *= 1 - p["slow"]
    return {"flow": np.array(rows)}


def totals(p: dict[str, float], seed: int) -> dict[str, Any]:
    """The age-structured model, reported as three numbers."""
    series = ages(p, seed)
    cases = series["children"] + series["adults"] + series["elderly"]
    return {
        "infections": cases.sum() / 1000,
        "peak_beds": series["beds"].max() / 10,
        "peak_day": float(cases.argmax()),
    }


AGES = {
    "beta": [0.028, 0.045],
    "school": [5, 12],
    "work": [5, 9],
    "visits": [0.3, 1.5],
    "care": [1, 4],
    "young": [0.5, 1],
    "old": [1, 1.5],
    "severe_adult": [0.01, 0.03],
    "severe_old": [0.08, 0.2],
    "seeds": [20, 100],
    "latent": [2, 4],
    "period": [4, 6],
    "stay": [6, 12],
    "caution": [0, 0.5],
    "vaccination": [0, 0.015],
    "vaccine_day": [10, 60],
}
DEVELOPMENT = {
    "lockdown": (
        lockdown,
        {
            "r0": [1.8, 3.2],
            "start": [10, 40],
            "length": [15, 60],
            "strength": [0.3, 0.8],
            "severe": [0.02, 0.08],
        },
    ),
    "fadeout": (fadeout, {"r0": [1.0, 3.0], "period": [3, 7], "introductions": [1, 6]}),
    "seasonal": (
        seasonal,
        {
            "r0": [1.4, 2.6],
            "amplitude": [0.05, 0.3],
            "peak": [0, 90],
            "immunity": [200, 700],
            "imports": [2, 20],
        },
    ),
    "ages": (ages, AGES),
    "catchment": (
        catchment,
        {
            "capacity": [80, 400],
            "shape": [0.5, 4],
            "evaporation": [1, 6],
            "split": [0.2, 0.9],
            "quick": [0.2, 0.8],
            "slow": [0.01, 0.1],
        },
    ),
    "totals": (totals, AGES),
}

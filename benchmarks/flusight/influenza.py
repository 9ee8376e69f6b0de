"""A sketch of an influenza season: weekly admissions among ten million people, from early September."""

from typing import Any

import numpy as np

PEOPLE, WEEKS = 10_000_000, 40
INFECTIOUS_DAYS, IMPORTED = 3.5, 5
PARAMETERS: dict[str, Any] = {
    "r": [1.0, 1.25],
    "amplitude": [0.03, 0.25],
    "peak_day": [70, 160],
    "susceptible": [0.3, 0.9],
    "seeds": {"low": 30, "high": 30_000, "type": "log"},
    "admitted": {"low": 0.002, "high": 0.02, "type": "log"},
    "background": {"low": 3, "high": 100, "type": "log"},
}


def run(p: dict[str, float], seed: int) -> dict[str, np.ndarray]:
    rng, first = np.random.default_rng(seed), int(p["susceptible"] * PEOPLE)
    s, i, admissions = first, int(p["seeds"]), np.zeros(WEEKS)
    for day in range(7 * WEEKS):
        r = p["r"] * (1 + p["amplitude"] * np.cos(2 * np.pi * (day - p["peak_day"]) / 365))
        new = rng.binomial(s, min(r / INFECTIOUS_DAYS * (i + IMPORTED) / first, 1))
        s, i = s - new, i + new - rng.binomial(i, 1 / INFECTIOUS_DAYS)
        admissions[day // 7] += rng.poisson(p["admitted"] * new + p["background"] / 7)
    return {"admissions": admissions}

"""`optimize` chooses a schedule of 10 contact rates, against an optimum that is worked out on the real simulator.

Each problem draws `r0` and a cap on beds, and asks for the least restriction that keeps the cap with a chance of 90%.
Even problems count restriction as sum(1 - contact), and odd ones as sum((1 - contact) ** 2).
"""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize

import inp_lightning as inp
from benchmarks.calibration.common import trained
from benchmarks.common import Parser, kept, print_table

CHANGES, DAYS, PEOPLE = list(range(0, 150, 15)), 150, 200_000
RANGES: dict[str, Any] = {"r0": [1.8, 3.0], "contact": {"low": 0.3, "high": 1, "changes": CHANGES}}
CHANCE, CHECK_RUNS, STARTS = 0.9, 2000, 6
CAP_SHARES = (0.25, 0.6)  # of the peak with no restriction


def simulate(r0: float, contacts: np.ndarray, seed: int | None) -> np.ndarray:
    """(run, day, cases and beds) for (run, change) contacts. Without a seed, each flow is its expectation."""
    random = np.random.default_rng(seed)
    draw = np.multiply if seed is None else random.binomial
    counts = (PEOPLE - 400, 200, 200, 0)
    susceptible, exposed, infectious, beds = (np.full(len(contacts), count) for count in counts)
    rows = []
    for day in range(DAYS):
        new = draw(susceptible, -np.expm1(-r0 / 5 * contacts[:, day // 15] * infectious / PEOPLE))
        ill, done = draw(exposed, -np.expm1(-1 / 3)), draw(infectious, -np.expm1(-1 / 5))
        beds = beds + draw(done, 0.05) - draw(beds, -np.expm1(-1 / 9))
        susceptible, exposed, infectious = susceptible - new, exposed + new - ill, infectious + ill - done
        rows.append((ill, beds))
    return np.array(rows).transpose(2, 0, 1)


def run(parameters: dict[str, Any], seed: int) -> dict[str, np.ndarray]:
    cases, beds = simulate(parameters["r0"], np.array([parameters["contact"]]), seed)[0].T
    return {"cases": cases, "beds": beds}


def real_beds(r0: float, contact: np.ndarray, seed: int) -> np.ndarray:
    return simulate(r0, np.tile(contact, (CHECK_RUNS, 1)), seed)[..., 1]


def problem(number: int) -> dict[str, Any]:
    """The optimum keeps each day's expected beds some deviations under the cap: as few as give the chance."""
    random, power, size = np.random.default_rng(number), 1 + number % 2, len(CHANGES)
    r0 = float(random.uniform(*RANGES["r0"]))
    cap = round(random.uniform(*CAP_SHARES) * simulate(r0, np.ones((1, size)), None)[..., 1].max())

    def cost(contact: np.ndarray) -> float:
        return float(((1 - contact) ** power).sum())

    def solved(start: np.ndarray, room: np.ndarray | float) -> np.ndarray:
        def slopes(contact: np.ndarray) -> np.ndarray:
            beds = simulate(r0, contact + 1e-6 * np.eye(size + 1, size), None)[..., 1]
            return (beds[-1] - beds[:-1]).T / 1e-6 / cap

        def left(contact: np.ndarray) -> np.ndarray:
            return 1 - (simulate(r0, contact[None], None)[0, :, 1] + room) / cap

        limits = {"type": "ineq", "fun": left, "jac": slopes}
        found = minimize(cost, start, method="SLSQP", bounds=[(0.3, 1)] * size, constraints=limits)
        return found.x if left(found.x).min() > -1e-4 else np.full(size, 0.3)

    contact = min((solved(start, 0.05 * cap) for start in random.uniform(0.4, 0.9, (STARTS, size))), key=cost)
    low, high, best = 0.0, 4.0, np.inf
    for _ in range(7):
        middle = (low + high) / 2
        contact = solved(contact, middle * real_beds(r0, contact, number).std(0))
        if (real_beds(r0, contact, number).max(1) <= cap).mean() >= CHANCE:
            high, best = middle, min(best, cost(contact))
        else:
            low = middle
    return {
        "r0": r0,
        "cap": cap,
        "objective": "sum(1 - contact)" if power == 1 else "sum((1 - contact) ** 2)",
        "least": best,
    }


def solve(study: inp.Study, known: dict[str, Any], runs: int, folder: Path) -> dict[str, Any]:
    began = time.process_time()
    plan = study.optimize(
        ["contact"],
        minimize=known["objective"],
        subject_to=f"max(beds) <= {known['cap']}",
        chance=CHANCE,
        fixed={"r0": known["r0"]},
        runs=runs,
        output_dir=folder,
    )
    seconds, peaks = (
        time.process_time() - began,
        real_beds(known["r0"], np.array(plan.policy["contact"]), 1000).max(1),
    )
    return {
        "excess": plan.best["objective"][0] / known["least"] - 1,
        "claimed": plan.best["chance"][0],
        "real": float((peaks <= known["cap"]).mean()),
        "over": float(np.quantile(peaks, CHANCE) / known["cap"] - 1),
        "seconds": seconds,
    }


def main() -> None:
    parser = Parser(__doc__, "schedules")
    parser.add_argument("--problems", type=int, default=6)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--training-runs", type=int, default=140)
    parser.add_argument("--runs", type=int, nargs="+", default=[0, 60], help="that optimize may spend")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    folder = options.output_dir / f"runs-{options.training_runs}-seed-{options.seed}"
    build = partial(inp.FunctionSimulator, run, RANGES)
    trained(folder / "study", build, runs=options.training_runs, offline=True, seed=options.seed)
    study = inp.load(folder / "study", run)
    for runs in options.runs:
        for number in range(options.first, options.first + options.problems):
            known = kept(options.output_dir / f"problem-{number}.json", partial(problem, number))
            plan = folder / f"plan-{number}-{runs}"
            found = kept(plan / "scores.json", partial(solve, study, known, runs, plan))
            shares = (
                f"{found['excess']:+.1%}",
                f"{found['claimed']:.0%}",
                f"{found['real']:.0%}",
                f"{found['over']:+.1%}",
            )
            rows.append([number, runs, f"{known['least']:.3f}", *shares, f"{found['seconds']:.0f}"])
    columns = "excess", "chance claimed", "real chance", "90% peak over the cap", "CPU seconds"
    print_table(["problem", "real runs", "optimum", *columns], rows)


if __name__ == "__main__":
    main()

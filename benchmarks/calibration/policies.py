"""`optimize` on `lockdown` from 200 runs, against a brute-force optimum on the real simulator.

Each problem draws `r0`, `start` and `severe`, and a cap on beds between the least that any lockdown reaches and what
the mildest does. It asks for the least strength x length that keeps the cap with a chance of 90%.
"""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import inp_lightning as inp
from benchmarks.calibration.common import kept, parser_of, print_table, trained
from benchmarks.suite.development import DEVELOPMENT

RUN, RANGES = DEVELOPMENT["lockdown"]
CHANCE = 0.9
GRID = (21, 16)  # strengths and lengths
ROUGH_RUNS, FINE_RUNS, CHECK_RUNS = 20, 200, 2000
CAP_PLACES = (0.15, 0.7)  # of the way from the lowest peak to the mildest lockdown's


def lockdown_study(folder: Path, seed: int = 0, offline: bool = False) -> inp.Study:
    return trained(
        folder / f"lockdown-{'offline' if offline else 'active'}-{seed}",
        partial(inp.FunctionSimulator, RUN, RANGES),
        runs=200,
        offline=offline,
        seed=seed,
    )


def peaks(fixed: dict[str, float], policies: np.ndarray, runs: int, seed: int) -> np.ndarray:
    """The (policy, run) peaks in beds. It is `lockdown`, for many runs at once."""
    random, people, (strength, length) = np.random.default_rng(seed), 200_000, policies.T[..., None]
    susceptible, exposed, infectious, beds, peak = (
        np.full((len(policies), runs), count) for count in (people - 200, 100, 100, 0, 0)
    )

    def leave(count: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        return random.binomial(count, -np.expm1(-rate))

    for day in range(150):
        cut = strength * ((fixed["start"] <= day) & (day < fixed["start"] + length))
        new = leave(susceptible, fixed["r0"] / 5 * (1 - cut) * infectious / people)
        ill, done = leave(exposed, 1 / 3), leave(infectious, 1 / 5)
        beds = beds + random.binomial(done, fixed["severe"]) - leave(beds, 1 / 9)
        susceptible, exposed, infectious = susceptible - new, exposed + new - ill, infectious + ill - done
        peak = np.maximum(peak, beds)
    return peak


def problem(number: int) -> dict:
    """The fixed parameters, the cap, and the least objective: on a grid, then twice on a finer one at the best."""
    random = np.random.default_rng(number)
    fixed = {name: float(random.uniform(*RANGES[name])) for name in ("r0", "start", "severe")}
    assert (
        peaks(fixed, np.array([[0.5, 30]]), 1, 0)[0, 0]
        == RUN(fixed | {"strength": 0.5, "length": 30}, 0)["beds"].max()
    )
    low, high = np.array([RANGES["strength"], RANGES["length"]]).T
    grid = np.array(list(product(*map(np.linspace, low, high, GRID))))
    needed = np.quantile(peaks(fixed, grid, ROUGH_RUNS, number), CHANCE, axis=1)
    cap = round(needed.min() + random.uniform(*CAP_PLACES) * (needed[0] - needed.min()))
    best, step = min(grid[needed <= cap], key=np.prod), (high - low) / (np.array(GRID) - 1)
    for width in (1.5, 0.5):
        grid = (best + width * step * np.array(list(product(np.linspace(-1, 1, 7), repeat=2)))).clip(
            low, high
        )
        best = min(
            grid[(peaks(fixed, grid, FINE_RUNS, number) <= cap).mean(1) >= CHANCE], key=np.prod, default=best
        )
    return {"fixed": fixed, "cap": cap, "least": float(best.prod())}


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--problems", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--offline", action="store_true", help="train on one space-filling design")
    options, rows, scores = parser.parse_args(), [], []
    study = lockdown_study(options.output_dir, options.seed, options.offline)
    for number in range(options.first, options.first + options.problems):
        known = kept(options.output_dir / "policies" / f"problem-{number}.json", partial(problem, number))
        goal = {
            "minimize": "strength * length",
            "subject_to": f"max(beds) <= {known['cap']}",
            "chance": CHANCE,
        }
        best = study.optimize(["strength", "length"], **goal, fixed=known["fixed"]).best.iloc[0]
        policy = np.array([[best["strength"], best["length"]]])
        real = (peaks(known["fixed"], policy, CHECK_RUNS, 1000 + number) <= known["cap"]).mean()
        scores.append([best["objective"] / known["least"] - 1, real])
        claimed = f"{best['chance']:.0%}" + ("" if best["feasible"] else ", not feasible")
        rows.append(
            [
                number,
                known["cap"],
                f"{known['least']:.2f}",
                f"{best['objective']:.2f}",
                f"{scores[-1][0]:+.1%}",
                claimed,
                f"{real:.0%}",
            ]
        )
    print_table(["problem", "cap", "brute force", "ours", "excess", "chance claimed", "real chance"], rows)
    excess, real = np.array(scores).T
    print(f"Within 10% of the optimum: {(excess <= 0.1).sum()} of {len(rows)} (mean {excess.mean():+.1%}).")
    print(f"A real chance of at least {CHANCE - 0.05:.0%}: {(real >= CHANCE - 0.05).sum()} of {len(rows)}.")


if __name__ == "__main__":
    main()

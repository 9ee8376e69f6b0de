"""`optimize` on `lockdown` from 200 runs in all, against a brute-force optimum on the real simulator.

Each problem draws `r0`, `start` and `severe`, and a cap on beds between the least that any lockdown reaches and what
the mildest does. It asks for the least strength x length that keeps the cap with a chance of 90%.
"""

import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import inp_lightning as inp
from benchmarks.calibration.common import trained
from benchmarks.common import Parser, kept, print_table
from benchmarks.suite.development import DEVELOPMENT

RUN, RANGES = DEVELOPMENT["lockdown"]
INPUTS = {"cut": "strength * (day >= start) * (day < start + length)"}
CHANCE, ALL_RUNS = 0.9, 200
GRID = (21, 16)  # strengths and lengths
ROUGH_RUNS, FINE_RUNS, CHECK_RUNS = 20, 200, 2000
CAP_PLACES = (0.15, 0.7)  # of the way from the lowest peak to the mildest lockdown's


def lockdown_study(
    folder: Path, seed: int = 0, offline: bool = False, runs: int = ALL_RUNS, inputs: bool = False
) -> inp.Study:
    return trained(
        folder / f"lockdown-{'offline' if offline else 'active'}-{runs}{'-inputs' * inputs}-{seed}",
        partial(inp.FunctionSimulator, RUN, RANGES, inputs=INPUTS if inputs else None),
        runs=runs,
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


def solve(study: inp.Study, number: int, known: dict, runs: int, folder: Path) -> dict:
    began = time.process_time()
    best = study.optimize(
        ["strength", "length"],
        minimize="strength * length",
        subject_to=f"max(beds) <= {known['cap']}",
        chance=CHANCE,
        fixed=known["fixed"],
        runs=runs,
        output_dir=folder,
    ).best.iloc[0]
    seconds, policy = time.process_time() - began, np.array([[best["strength"], best["length"]]])
    return {
        "excess": best["objective"] / known["least"] - 1,
        "claimed": f"{best['chance']:.0%}" + ("" if best["feasible"] else ", not feasible"),
        "real": (peaks(known["fixed"], policy, CHECK_RUNS, 1000 + number) <= known["cap"]).mean(),
        "seconds": seconds,
    }


def main() -> None:
    parser = Parser(__doc__, "policies")
    parser.add_argument("--problems", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--training-runs", type=int, default=140, help="of the study that the problems share")
    parser.add_argument(
        "--runs", type=int, help=f"that optimize may spend: by default the rest of {ALL_RUNS}"
    )
    parser.add_argument("--offline", action="store_true", help="train on one space-filling design")
    parser.add_argument("--no-inputs", action="store_true", help="do not say when the lockdown acts")
    options, rows, scores = parser.parse_args(), [], []
    runs = ALL_RUNS - options.training_runs if options.runs is None else options.runs
    settings = options.seed, options.offline, options.training_runs, not options.no_inputs
    study = inp.load(lockdown_study(options.output_dir, *settings).folder, RUN)
    for number in range(options.first, options.first + options.problems):
        known = kept(options.output_dir / f"problem-{number}.json", partial(problem, number))
        folder = options.output_dir / f"plans-{study.folder.name}" / f"{number}-{runs}"
        found = kept(folder / "scores.json", partial(solve, study, number, known, runs, folder))
        scores.append([found["excess"], found["real"]])
        shares = f"{found['excess']:+.1%}", found["claimed"], f"{found['real']:.0%}"
        rows.append([number, known["cap"], f"{known['least']:.2f}", *shares, f"{found['seconds']:.0f}"])
    print_table(
        ["problem", "cap", "brute force", "excess", "chance claimed", "real chance", "CPU seconds"], rows
    )
    excess, real = np.array(scores).T
    is_cheap, is_safe = excess <= 0.1, real >= CHANCE - 0.05
    print(f"Within 10% of the optimum: {is_cheap.sum()} of {len(rows)} (mean {excess.mean():+.1%}).")
    print(f"A real chance of at least {CHANCE - 0.05:.0%}: {is_safe.sum()}.")
    print(f"The mean real chance is {real.mean():.1%}, and the lowest {real.min():.1%}.")
    print(f"Both: {(is_cheap & is_safe).sum()}.")


if __name__ == "__main__":
    main()

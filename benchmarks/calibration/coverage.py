"""How often 90% intervals hold truths that are drawn from the prior and run through the simulator.

Each surrogate gets an equal share of the truths. `--methods` adds the published estimators, which need a quick
surrogate: they differentiate 150,000 curves a truth.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.calibration.common import TRAINING, built_in, parser_of
from benchmarks.common import kept, print_table
from inp_lightning.calibration.checks.coverage import draw_truths, observed_like, ranked_truths
from inp_lightning.calibration.fit import METHODS, calibrate
from inp_lightning.calibration.inference.fitting import FitSettings
from inp_lightning.data.seeds import derive_seed

TOP_K = 100  # as in the paper


@dataclass(frozen=True)
class Case:
    """`surrogates` are (training, seed) pairs."""

    surrogates: tuple[tuple[str, int], ...]
    days: int
    regions: int = 1


EPICAST = (("epicast", 0), ("epicast_small", 1), ("epicast_small", 2))
CASES = {
    "seir": Case((("seir", 0), ("seir", 1), ("seir", 2)), days=40),
    "epicast": Case(EPICAST, days=20),
    "epicast_joint": Case(EPICAST, days=20, regions=3),
}


_built_in = cache(built_in)


def recover(
    case: Case, surrogate: tuple[str, int], method: str, seed: int, folder: Path
) -> list[list[float]]:
    """For one truth, its ranks among the first region's draws, and their medians' errors as shares of the ranges."""
    study, simulator = _built_in(*surrogate, folder), TRAINING[surrogate[0]][0]()
    space = simulator.space
    truth = draw_truths(space, 1, case.regions, seed)
    runs = np.array(
        [simulator.run(space.native(row), derive_seed(seed, at)) for at, row in enumerate(truth[0])], float
    )
    last_day = study.surrogate.problem.days[case.days - 1]
    if method == "smc":
        settings = FitSettings(last_day=last_day, seed=seed)
        median, ranks = next(
            ranked_truths(study.surrogate, study.experience, settings, None, truth, runs[None])
        )
    else:
        observed = observed_like(None, study.surrogate.problem, runs)
        count = TOP_K if method == "top_k" else 1000
        draws = calibrate(
            study.surrogate, observed, method, draws=count, last_day=last_day, seed=seed
        ).values[:, 0]
        median, ranks = np.median(draws, axis=0), (draws < truth[0, 0]).mean(0)
    return [ranks.tolist(), (space.to_unit(median) - space.to_unit(truth[0, 0])).tolist()]


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=["smc"])
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--surrogates", type=int, default=3, help="how many of each case's are used")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.cases:
        case, rows = replace(CASES[name], surrogates=CASES[name].surrogates[: options.surrogates]), []
        turns = np.arange(options.truths) % len(case.surrogates)
        for method in options.methods:
            found = [
                kept(
                    options.output_dir / "coverage" / f"{name}-{turn}-{method}-{options.seed}-{at}.json",
                    partial(
                        recover,
                        case,
                        case.surrogates[turn],
                        method,
                        derive_seed(options.seed, name, at),
                        options.output_dir,
                    ),
                )
                for at, turn in enumerate(turns)
            ]
            ranks, errors = np.array(found).swapaxes(0, 1)
            groups = {"all": turns >= 0} | {
                f"{each[0]}, seed {each[1]}": turns == at for at, each in enumerate(case.surrogates)
            }
            for label, own in groups.items():
                held = (np.abs(ranks[own] - 0.5) <= 0.45).mean(0)
                rmse = np.sqrt(np.square(errors[own]).mean(0))
                rows.append(
                    [
                        method,
                        label,
                        own.sum(),
                        *(f"{share:.0%} ({error:.3f})" for share, error in zip(held, rmse, strict=True)),
                    ]
                )
        print(f"{name}: coverage, and the median's RMSE as a share of the range\n")
        print_table(
            ["method", "surrogate", "truths", *TRAINING[case.surrogates[0][0]][0]().space.names], rows
        )


if __name__ == "__main__":
    main()

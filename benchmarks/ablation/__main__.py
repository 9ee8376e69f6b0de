"""What is lost when each component, correction or part of the uncertainty is taken out of the stack.

It uses development simulators only. Each is fitted once for a design and a seed, and the arms share that fit.
"""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.ablation.arms import WHOLE
from benchmarks.ablation.measure import DESIGNS, DEVELOPMENT, TIMED, ablate
from benchmarks.common import Parser, kept, print_table

SCORES = ("error left", "CRPS", "interval score", "sums and peaks", "differences")
FITS = [
    *("16x1:100", "48x1:100", "12x4:100", "mixed:101"),
    *(f"{scenarios}:{seed}" for scenarios in (3, 5, 8) for seed in range(100, 104)),
    *(f"timed:{seed}" for seed in range(100, 103)),
]
Fit = dict[str, dict[str, Any]]


def change(values: list[float], digits: int = 1) -> str:
    """The mean over fits, in bold where it is over twice its standard error."""
    mean, error = 100 * np.mean(values), 100 * np.std(values, ddof=1) / len(values) ** 0.5
    text = f"{mean:+.{digits}f}" if round(mean, digits) else "0"
    return f"**{text}**" if abs(mean) > 2 * error and text != "0" else text


def row(arm: str, fits: list[Fit]) -> list[str]:
    pairs = [(fit[arm], fit[WHOLE]) for fit in fits]
    cells = [
        change([np.log(np.divide(ours[name], whole[name])).mean() for ours, whole in pairs])
        for name in SCORES
    ]
    cells.append(
        f"{np.exp(np.mean([np.log(ours['estimate'] / ours['error left']) for ours, _ in pairs])):.2f}"
    )
    shares = (name for name in fits[0][arm] if name.startswith("coverage"))
    return [arm, *cells, *(f"{np.mean([ours[name] for ours, _ in pairs]):.1%}" for name in shares)]


def main() -> None:
    parser = Parser(__doc__, "ablation")
    parser.add_argument(
        "--fits", nargs="+", default=FITS, help=f"DESIGN:SEED, of {', '.join(DESIGNS)}, or SEIR's scenarios"
    )
    options = parser.parse_args()
    options.output_dir.mkdir(parents=True, exist_ok=True)
    tables: dict[tuple[str, ...], list[Fit]] = {}
    for design, seed in (each.split(":") for each in options.fits):
        simulators = ("seir",) if design.isdigit() else tuple(TIMED if design == "timed" else DEVELOPMENT)
        for simulator in simulators:
            measure = partial(ablate, options.output_dir, simulator, design, int(seed))
            fit = kept(options.output_dir / f"{simulator}-{design}-{seed}.json", measure)
            tables.setdefault(simulators, []).append(fit)
    for fits in tables.values():
        shares = [name for name in fits[0][WHOLE] if name.startswith("coverage")]
        print_table(
            [f"taken out, {len(fits)} fits", *SCORES, "estimate", *shares],
            [row(arm, fits) for arm in fits[0]],
        )


if __name__ == "__main__":
    main()

"""What earlier versions, sketches, cheap fidelities and runs in a narrower range are worth.

python -m benchmarks.sources [--cases ...] [--seeds ...]

Each study is kept as it ends, so several of these commands can share the work. `--kept` only prints.
"""

from functools import partial
from itertools import product

import pandas as pd

from benchmarks.common import Parser, kept, print_figures
from benchmarks.sources.measure import CASES, measure


def main() -> None:
    parser = Parser(__doc__, "sources")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument(
        "--kept", action="store_true", help="run nothing, and print the studies that have ended"
    )
    options, rows = parser.parse_args(), []
    for seed, name in product(options.seeds, options.cases):
        case = CASES[name]
        paths = [f"{name}-{seed}.json", f"alone-{case.target.__name__}-{case.baseline_runs}-{seed}.json"]
        paths = [options.output_dir / each for each in paths]
        if not options.kept or all(path.exists() for path in paths):
            ours, alone = (
                kept(path, partial(measure, name, bool(at), seed)) for at, path in enumerate(paths)
            )
            baseline = {f"{key} alone": alone[key] for key in ("error left", "coverage")}
            rows.append({"case": name, "seeds": 1, **ours, "runs alone": case.baseline_runs, **baseline})
    studies = pd.DataFrame(rows).groupby("case", sort=False)
    means = studies.mean().assign(seeds=studies.size())
    print_figures(means.assign(ratio=means["error left"] / means["error left alone"]).to_dict("index"))


if __name__ == "__main__":
    main()

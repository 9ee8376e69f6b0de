"""What declaring inputs in time is worth, and whether differences between policies are honest.

python -m benchmarks.inputs [--arms ...] [--simulators ...] [--seeds ...]

Each study is kept as it ends, so several of these commands can share the work. `--kept` only prints.
"""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks.common import Parser, kept, print_figures
from benchmarks.inputs.measure import ARMS, WRONG_ARMS, measure
from benchmarks.inputs.simulators import SIMULATORS, UNTUNED

JUDGED = ("lockdown", "town", "vaccination", *UNTUNED)
WRONGLY_DECLARED = ("lockdown", "town", "fishery")
RATIOS = (
    ("inputs_16", "plain_16"),
    ("inputs_48", "plain_48"),
    ("inputs_lig", "inputs_48"),
    ("inputs_lig", "plain_lig"),
    ("late", "plain_48"),
    ("direct", "direct_plain"),
)


def main() -> None:
    parser = Parser(__doc__, "inputs")
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    parser.add_argument("--simulators", nargs="+", choices=SIMULATORS, default=JUDGED)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument(
        "--kept", action="store_true", help="run nothing, and print the studies that have ended"
    )
    options, rows = parser.parse_args(), []
    for seed, arm, name in product(options.seeds, options.arms, options.simulators):
        path = options.output_dir / f"{arm}-{name}-{seed}.json"
        if path.exists() or not (options.kept or (arm in WRONG_ARMS and name not in WRONGLY_DECLARED)):
            figures = kept(path, lambda name=name, arm=arm, seed=seed: measure(name, arm, seed))
            rows.append({"arm": arm, "simulator": name, "seeds": 1, **figures})
    studies = pd.DataFrame(rows).groupby(["arm", "simulator"], sort=False)
    means = studies.mean().assign(seeds=studies.size())
    for arm, own in means.groupby("arm", sort=False):
        print(arm)
        print_figures(own.loc[arm].to_dict("index"))
    errors = means["error left"].unstack("arm")
    ratios = pd.DataFrame({f"{a} / {b}": errors[a] / errors[b] for a, b in RATIOS if {a, b} <= set(errors)})
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    print_figures(ratios.to_dict("index"))


if __name__ == "__main__":
    main()

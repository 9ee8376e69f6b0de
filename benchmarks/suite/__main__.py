"""Error left, coverage and the honesty of the estimates on small simulators, by design and by acquisition.

Each study's result is a file in --output-dir, so the same command resumes, and several can share the work.
`two_waves` needs Starsim, and `segregation` Mesa.
"""

import json
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

from filelock import FileLock, Timeout

from benchmarks.common import Parser, kept
from benchmarks.suite.measure import SIMULATORS, TEST_SEED, measure
from benchmarks.suite.tables import tables

RUNS = 48
ARMS: dict[str, dict[str, Any]] = {
    **{
        f"{prefix}{scenarios}x{replicates}": {
            "offline": True,
            "budget": scenarios,
            "replicates": replicates,
            **model,
        }
        for prefix, model in (("", {}), ("gp_", {"model": "gp"}))
        for scenarios, replicates in ((RUNS, 1), (160, 1), (32, 5))
    },
    "lig": {"runs": RUNS},
    "paper_lig": {"runs": RUNS, "model_settings": {"gain_weighting": "none"}},
    "space_filling": {"runs": RUNS, "acquisition": "space_filling"},
    "random": {"runs": RUNS, "acquisition": "random"},
}


def study(arm: str, simulator: str, seed: int, test_seed: int) -> dict[str, Any]:
    return {"arm": arm, "simulator": simulator, "seed": seed} | measure(simulator, ARMS[arm], seed, test_seed)


def main() -> None:
    parser = Parser(__doc__, "suite")
    parser.add_argument(
        "--arms", nargs="*", choices=ARMS, default=list(ARMS), help="none prints what is done"
    )
    parser.add_argument("--simulators", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--test-seed", type=int, default=TEST_SEED, help="give another while developing")
    options = parser.parse_args()
    folder = options.output_dir / f"test-{options.test_seed}"
    folder.mkdir(parents=True, exist_ok=True)
    for seed, arm, simulator in product(options.seeds, options.arms, options.simulators):
        path = folder / f"{arm}-{simulator}-{seed}.json"
        with suppress(Timeout), FileLock(path.with_suffix(".lock"), timeout=0):
            kept(path, partial(study, arm, simulator, seed, options.test_seed))
    print(tables([json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))], list(ARMS)))


if __name__ == "__main__":
    main()

"""Error left, coverage and the honesty of the estimates on ten small simulators, by design and by acquisition.

Each study's result is a file in --output-dir, so the same command resumes, and several can share the work.
"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from benchmarks.suite.measure import SIMULATORS, TEST_SEED, measure
from benchmarks.suite.tables import tables
from inp_lightning.data.files import write_atomically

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/suite"))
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
        try:
            with FileLock(path.with_suffix(".lock"), timeout=0), redirect_stdout(sys.stderr):
                if not path.exists():
                    result = measure(simulator, ARMS[arm], seed, options.test_seed)
                    write_atomically(
                        path, json.dumps({"arm": arm, "simulator": simulator, "seed": seed, **result})
                    )
        except Timeout:
            continue
    print(tables([json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))], list(ARMS)))


if __name__ == "__main__":
    main()

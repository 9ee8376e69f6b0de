"""How generated files of observations are read: rightly, after a question, or wrongly."""

import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.calibration.observed_files import OUTCOMES, outcome, write_case
from benchmarks.common import Parser, print_table
from inp_lightning.data.observed.reader import read_observed


def main() -> None:
    parser = Parser(__doc__, "reading")
    parser.add_argument("--files", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=30_000)
    parser.add_argument("--show", nargs="*", default=OUTCOMES[3:], help="the outcomes whose files are listed")
    options, counts = parser.parse_args(), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "observed.csv"
        for seed in range(options.first_seed, options.first_seed + options.files):
            case = write_case(seed, path)
            result, message = outcome(case, path, read_observed)
            counts[result] += 1
            if result in options.show:
                print(seed, result, case.traps, message.replace(folder, ""), flush=True)
    print_table(
        ["outcome", "files", "share"],
        [[each, counts[each], f"{counts[each] / options.files:.1%}"] for each in OUTCOMES],
    )


if __name__ == "__main__":
    main()

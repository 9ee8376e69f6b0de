"""How files of runs with known truths and mixed traps are read: rightly, after a question, or wrongly."""

import argparse
import json
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import inp_lightning as inp
from benchmarks.reading.traps import draw_case, is_the_truth, write_table

RIGHT, ASKED = "right, with no key", "right, once the key that it asked for is set"
SPARE = "right, beside a spare output that a notice names"


def verdict(seed: int, folder: Path) -> tuple[str, list[str]]:
    """How the file of this seed fares, and its traps."""
    case = draw_case(seed)
    path, keys = write_table(case, folder, seed), {}
    while True:
        with warnings.catch_warnings(record=True, action="always") as notices:
            try:
                table = inp.TableSimulator(path, ["beta"], **keys)
            except inp.UserError as error:
                named = {
                    key: each for key, each in case.keys.items() if key in str(error) and key not in keys
                }
                if not named:
                    return "refused", case.traps
                keys |= named
                continue
        problem, values = table.problem, table.recorded(case.betas[:, None]).outputs
        if is_the_truth(case, problem, values):
            return ASKED if keys else RIGHT, case.traps
        told = " ".join(str(each.message) for each in notices)
        kept = [
            at for at, name in enumerate(problem.outputs) if name in case.outputs or repr(name) not in told
        ]
        if is_the_truth(
            case, replace(problem, outputs=tuple(problem.outputs[at] for at in kept)), values[..., kept]
        ):
            return SPARE, case.traps
        return "wrong, with some notice" if notices else "wrong, in silence", case.traps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=20_000, help="seeds below 20,000 served development")
    parser.add_argument("--files", type=int, default=2_000)
    parser.add_argument("--verdicts", type=Path, help="a JSON file for each seed's verdict and traps")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = {
            seed: verdict(seed, Path(folder)) for seed in range(options.first, options.first + options.files)
        }
    if options.verdicts:
        options.verdicts.write_text(json.dumps(found))
    print("| how a file is read | files | share |\n| --- | ---: | ---: |")
    for name, count in Counter(name for name, _ in found.values()).most_common():
        print(f"| {name} | {count:,} | {count / len(found):.1%} |")


if __name__ == "__main__":
    main()

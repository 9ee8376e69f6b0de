"""The default surrogate against `gp` on other people's ensembles, trained offline on their run tables.

--data is the folder that holds outside/ and covasim/.
"""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import inp_lightning as inp
from benchmarks.common import Parser, kept, print_table
from inp_lightning.reporting.metrics import score

MODELS = ("np", "gp")
MOST_TEST_SCENARIOS, DRAWS = 200, 400
PROFIT_DEVIATION = 35.064283352692  # hetGP's own standardisation of `ato`


@dataclass(frozen=True)
class Case:
    """A table, and its `test` table or else `splits` random ones. Its first columns are the parameters."""

    runs: str
    parameters: int
    scenarios: int | None
    splits: int
    test: str | None = None


CASES = {
    "citycovid": Case("outside/citycovid/runs.csv.gz", 4, 32, 3),
    "metawards_national": Case("outside/metawards_national/runs.csv.gz", 9, 70, 5),
    "covasim": Case("covasim/runs.csv", 4, 32, 3, "covasim/test.csv"),
    "ato": Case("outside/ato/runs.csv.gz", 8, None, 1, "outside/ato/test.csv.gz"),
}


def measure(case: Case, data: Path, model: str, seed: int) -> dict[str, float]:
    table = pd.read_csv(data / case.runs)
    names = list(table.columns[: case.parameters])
    scenario = table.groupby(names, sort=False).ngroup()
    if case.test:
        train, test = table[scenario < (case.scenarios or len(table))], pd.read_csv(data / case.test)
    else:
        rank = np.random.default_rng(seed).permutation(scenario.max() + 1)[scenario] - case.scenarios
        train, test = table[rank < 0], table[(rank >= 0) & (rank < MOST_TEST_SCENARIOS)]
    ranges = {name: [float(table[name].min()), float(table[name].max())] for name in names}
    with tempfile.TemporaryDirectory() as temporary, patch("inp_lightning.api.write_run_report"):
        folder = Path(temporary)
        train.to_csv(folder / "train.csv", index=False)
        test.to_csv(folder / "test.csv", index=False)
        simulator, unseen = (inp.TableSimulator(folder / name, ranges) for name in ("train.csv", "test.csv"))
        study = inp.fit(simulator, output_dir=folder / "out", model=model, offline=True, seed=seed)
    runs = unseen.recorded(unseen.protocol().pool)
    prediction = study.surrogate.predict(runs.scenarios, DRAWS)
    figures = {
        name: value for name, value in score(prediction, runs).items() if name in ("mae", "coverage_90")
    }
    if case is CASES["ato"]:
        variance = prediction.std[:, None] ** 2
        terms = -((runs.outputs - prediction.mean[:, None]) ** 2) / variance - np.log(
            variance / PROFIT_DEVIATION**2
        )
        figures["score"] = float(np.nanmean(terms))
    return figures


def main() -> None:
    parser = Parser(__doc__, "outside", needs_data=True)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options, rows = parser.parse_args(), []
    for name in options.cases:
        case, means = CASES[name], {}
        for model in MODELS:
            means[model] = pd.DataFrame(
                kept(
                    options.output_dir / f"{name}-{model}-{seed}.json",
                    partial(measure, case, options.data, model, seed),
                )
                for seed in range(case.splits)
            ).mean()
        for model, row in means.items():
            cells = [f"{row.mae:,.4g}", f"{row.mae / means['gp'].mae:.2f}", f"{row.coverage_90:.0%}"]
            rows.append(
                [f"`{name}`", case.splits, f"`{model}`", *cells, f"{row.score:.3f}" if "score" in row else ""]
            )
    print_table(
        ["ensemble", "splits or seeds", "model", "MAE", "over `gp`'s", "coverage", "hetGP's score"], rows
    )


if __name__ == "__main__":
    main()

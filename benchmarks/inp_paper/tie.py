"""Why the three published neural processes err alike on `leam`: how well each fits, and what its latent adds.

Each trains offline on the whole pool. Errors are those of the mean curve, and no test scenario is used.
"""

from pathlib import Path

import numpy as np

import inp_lightning as inp
from benchmarks.common import Figures, Parser, measured, print_figures
from benchmarks.inp_paper.studies import PAPER_MODELS
from inp_lightning.data.runs import Runs
from inp_lightning.loop.rounds import Round
from inp_lightning.simulators.leam.simulator import LEAM
from inp_lightning.surrogates.published.process import NeuralProcess


def fitted(folder: Path, model: str, seed: int) -> Figures:
    rounds: list[Round] = []
    study = folder.parent / "study"  # the models share their runs
    (study / "checkpoint.safetensors").unlink(missing_ok=True)
    inp.fit(LEAM(), output_dir=study, model=model, offline=True, seed=seed, observers=[rounds.append])
    surrogate, train, validation = rounds[-1].surrogate, rounds[-1].train, rounds[-1].validation
    assert isinstance(surrogate, NeuralProcess) and validation is not None

    def error(runs: Runs) -> float:
        return float(np.abs(surrogate.predict_mean(runs.scenarios)[:, None] - runs.outputs).mean())

    figures = {"training MAE": error(train), "validation MAE": error(validation)}
    surrogate.is_run[1:] = False
    surrogate.end_round()
    return figures | {"with one scenario as the context": error(validation)}


def main() -> None:
    parser = Parser(__doc__, "tie")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", default=PAPER_MODELS)
    options = parser.parse_args()
    root = options.output_dir / f"seed-{options.seed}"
    print_figures({model: measured(root / model, fitted, model, options.seed) for model in options.models})


if __name__ == "__main__":
    main()

"""What refining LIG's batches by gradient does over a continuous space of 12 parameters."""

import argparse
import tempfile

import numpy as np

import inp_lightning as inp
from benchmarks.changing_contacts import ChangingContacts
from benchmarks.common import print_table

ARMS = {
    "`lig`, refined": ("lig", {}),
    "`lig`, Sobol candidates only": ("lig", {"refine_steps": 0}),
    "`space_filling`": ("space_filling", {}),
}


def final_error(acquisition: str, settings: dict[str, int], seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        study = inp.fit(
            ChangingContacts(),
            output_dir=folder,
            acquisition=acquisition,
            acquisition_settings=settings,
            budget=48,
            initial=16,
            batch_size=8,
            seed=seed,
        )
        return study.metrics["test_mae"].iloc[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    errors = {name: [final_error(*arm, seed) for seed in seeds] for name, arm in ARMS.items()}
    rows = [[name, f"{np.mean(each):.0f} ± {np.std(each, ddof=1):.0f}"] for name, each in errors.items()]
    print_table(["acquisition", "test MAE at 48 scenarios"], rows)


if __name__ == "__main__":
    main()

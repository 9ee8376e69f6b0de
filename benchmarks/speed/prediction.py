"""Time a trained run's mean curves for 10,000 scenarios, and give scoring's share of its rounds."""

import argparse
import timeit
from pathlib import Path

import pandas as pd

from inp_lightning.surrogates.saving import load_surrogate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the output_dir of +experiment=seir_np_lig")
    folder = parser.parse_args().run
    surrogate = load_surrogate(folder)
    values = surrogate.problem.space.design(10_000, seed=0)
    times = timeit.repeat(lambda: surrogate.predict_mean(values), number=1, repeat=5)
    print(f"10,000 mean curves: {times[0]:.2f} s at first, then {min(times):.2f} to {max(times[1:]):.2f} s")
    rounds = pd.read_csv(folder / "details.csv").iloc[1:]
    print(f"Scoring: {rounds['scoring_seconds'].sum() / rounds['seconds'].sum():.1%} of a round")


if __name__ == "__main__":
    main()

"""What refining LIG's batches by gradient does over a continuous space of 12 parameters."""

import argparse
import tempfile
from typing import Any

import numpy as np

import inp_lightning as inp
from inp_lightning.data.space import ParameterSpace
from inp_lightning.simulators.base import Protocol, Simulator

PERIODS = 8
ARMS = {
    "`lig`, refined": ("lig", {}),
    "`lig`, Sobol candidates only": ("lig", {"refine_steps": 0}),
    "`space_filling`": ("space_filling", {}),
}


class ChangingContacts(Simulator):
    """A chain-binomial SEIR of 32 days whose contact rate changes every four."""

    space = ParameterSpace.parse(
        {f"contacts_{period}": [0.2, 0.9] for period in range(PERIODS)}
        | {"onset": [0.3, 0.6], "recovery": [0.15, 0.3], "seeds": [50, 200], "immune": [0, 0.3]}
    )

    def run(self, parameters: dict[str, Any], seed: int) -> np.ndarray:
        binomial, people = np.random.default_rng(seed).binomial, 50_000
        susceptible, exposed = round(people * (1 - parameters["immune"])), round(parameters["seeds"])
        infectious, curve = exposed, []
        for day in range(4 * PERIODS):
            infected = binomial(susceptible, parameters[f"contacts_{day // 4}"] * infectious / people)
            onsets = binomial(exposed, parameters["onset"])
            susceptible, exposed = susceptible - infected, exposed + infected - onsets
            infectious += onsets - binomial(infectious, parameters["recovery"])
            curve.append(infectious)
        return np.array(curve)

    def run_replicates(self, parameters: dict[str, Any], seeds: Any) -> list[np.ndarray]:
        return [self.run(parameters, seed) for seed in seeds]

    def protocol(self) -> Protocol:
        return Protocol(test=self.space.from_unit(np.random.default_rng(1).random((60, len(self.space)))))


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
    print("| acquisition | test MAE at 48 scenarios |\n| --- | --- |")
    for name, values in errors.items():
        print(f"| {name} | {np.mean(values):.0f} ± {np.std(values, ddof=1):.0f} |")


if __name__ == "__main__":
    main()

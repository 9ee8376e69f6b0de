"""Store what a folder lacks, of a tiny study and a surrogate of each model: python -m tests.stored.write FOLDER"""

import inspect
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import inp_lightning as inp
from inp_lightning.simulators.seir import SEIR
from inp_lightning.surrogates.catalogue import MODELS, build_surrogate, model_class
from inp_lightning.surrogates.saving import save_surrogate
from tests.support import problem_of, simulate, train
from tests.surrogates.towns import EachTown, Towns

SIMULATOR = Towns(days=7)
BY_PLACE = EachTown(days=8)
UNSEEN = np.array([[0.4, 0.3]])
SMALL = {"width": 4, "features": 2, "graph_width": 2, "latent": 2, "members": 2, "flows": 2, "components": 2}
SETTINGS = {"width": 4, "features": 2, "schedule": {"epochs": 1, "steps_per_epoch": 10}}
SCENARIO = {"beta": 2.5, "epsilon": 0.4}


def fit(folder, budget):
    simulator = SEIR(replicates=2, horizon=5)
    simulator.protocol = lambda: inp.Protocol()
    return inp.fit(
        simulator, output_dir=folder, model="np", model_settings=SETTINGS, budget=budget, initial=3
    )


def mean_and_median(surrogate):
    unseen = (BY_PLACE if surrogate.problem.places else SIMULATOR).scenarios(UNSEEN)
    return surrogate.predict_mean(unseen).ravel(), surrogate.predict(unseen, draws=4000).median.ravel()


def write_study(folder):
    study = fit(folder, budget=4)
    np.savetxt(folder / "expected_mean.txt", study.surrogate.predict_mean(study.values(SCENARIO)).ravel())
    for name in ("report.html", "summary.png", "sensitivity.csv"):
        (folder / name).unlink(missing_ok=True)


def write_model(name, folder, simulator=SIMULATOR, inputs=None):
    runs = simulate(simulator, simulator.space.design(8 if inputs else 6, seed=0))
    accepted = {
        key for base in model_class(name).__mro__ for key in inspect.signature(base.__init__).parameters
    }
    settings = {key: value for key, value in SMALL.items() if key in accepted}
    schedule = {"epochs": 1, "steps_per_epoch": 60}
    problem = replace(problem_of(simulator, runs), inputs=inputs or {})
    surrogate = train(build_surrogate(name, problem, schedule=schedule, **settings), runs)
    if inputs:  # every causal component predicts
        shares = surrogate.weights.new_tensor([part.is_causal for part in surrogate.parts])
        surrogate.weights.copy_((shares / shares.sum())[:, None])
    if surrogate.problem.places:  # both components for places predict, so that a change to either shows
        shares = [0.5 * (part in ("low_rank", "graph")) for part in surrogate.components]
        surrogate.weights.copy_(surrogate.weights.new_tensor(shares)[:, None])
    save_surrogate(surrogate, folder)
    np.savetxt(folder / "expected.txt", mean_and_median(surrogate), fmt="%.6g")


if __name__ == "__main__":
    root = Path(sys.argv[1])
    if not root.exists():
        write_study(root)
    for name in MODELS:
        if not (folder := root / "models" / name).exists():
            write_model(name, folder)
    if not (folder := root / "models" / "stnp_by_place").exists():
        write_model("stnp", folder, BY_PLACE)
    if not (folder := root / "models" / "stnp_with_inputs").exists():
        write_model("stnp", folder, inputs={"ramp": f"{SIMULATOR.space.names[0]} * clip(day, 1, 3)"})

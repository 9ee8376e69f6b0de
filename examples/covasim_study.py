"""A surrogate of Covasim, the Institute for Disease Modeling's agent-based model of COVID-19.

pip install ".[covasim]"
python examples/covasim_study.py --workers 2
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import inp_lightning as inp

PARAMETERS = {
    "beta": {"low": 0.008, "high": 0.03, "type": "log"},
    "seeds": {"low": 10, "high": 60, "type": "integer"},
    "distancing": [0.0, 0.7],
}
DISTANCING_DAY = 15


def run(parameters: dict[str, Any], seed: int, agents: int = 5000, days: int = 45) -> dict[str, Any]:
    import covasim  # takes seconds, and only the workers need it

    simulation = covasim.Sim(
        pop_size=agents,
        n_days=days,
        pop_infected=parameters["seeds"],
        beta=parameters["beta"],
        interventions=covasim.change_beta(DISTANCING_DAY, 1 - parameters["distancing"]),
        rand_seed=seed,
        verbose=0,
    )
    simulation.run()
    return {name: simulation.results[name].values for name in ("new_infections", "n_symptomatic")}


def study(output_dir: Path, agents: int = 5000, days: int = 45, **options: Any) -> "inp.Study":
    """Learn the surrogate, and draw what three levels of distancing would do."""
    simulator = partial(run, agents=agents, days=days)
    result = inp.fit(simulator, PARAMETERS, output_dir=output_dir, name="covasim", **options)
    result.plot({"beta": 0.02, "seeds": 30, "distancing": [0.0, 0.3, 0.6]}, output_dir / "distancing.png")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Learn a surrogate of Covasim.")
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/covasim"))
    parser.add_argument("--budget", type=int, default=24, help="scenarios to simulate")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    study(**vars(arguments))
    print(f"Open {arguments.output_dir / 'report.html'} and {arguments.output_dir / 'distancing.png'}.")

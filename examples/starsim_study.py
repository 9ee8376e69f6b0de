"""A surrogate of an epidemic in Starsim, an agent-based framework. Its `to_df()` is returned as it is.

pip install ".[starsim]"
python examples/starsim_study.py --workers 2
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import inp_lightning as inp

PARAMETERS = {"beta": {"low": 0.02, "high": 0.1, "type": "log"}, "infectious_days": [3.0, 9.0]}
OUTPUTS = ["sir_n_infected", "sir_new_infections"]


def run(parameters: dict[str, Any], seed: int, agents: int = 3000, days: int = 60) -> Any:
    import starsim as ss  # takes seconds, and only the workers need it

    disease = ss.SIR(
        beta=ss.perday(parameters["beta"]),
        dur_inf=ss.lognorm_ex(mean=ss.days(parameters["infectious_days"]), std=ss.days(1)),
        init_prev=0.02,
    )
    simulation = ss.Sim(
        n_agents=agents,
        start="2024-01-01",
        dur=ss.days(days),
        dt=ss.days(1),
        diseases=disease,
        networks="random",
        rand_seed=seed,
        verbose=0,
    )
    return simulation.run().to_df()


def study(output_dir: Path, agents: int = 3000, days: int = 60, **options: Any) -> "inp.Study":
    """Learn two of the results, and draw what a shorter infectious period would do."""
    simulator = inp.FunctionSimulator(partial(run, agents=agents, days=days), PARAMETERS, outputs=OUTPUTS)
    result = inp.fit(simulator, output_dir=output_dir, name="starsim", **options)
    result.plot({"beta": 0.04, "infectious_days": [4.0, 6.0, 8.0]}, output_dir / "isolation.png")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Learn a surrogate of a Starsim model.")
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/starsim"))
    parser.add_argument("--runs", type=int, default=40, help="calls of the simulator")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    study(**vars(arguments))
    print(f"Open {arguments.output_dir / 'report.html'} and {arguments.output_dir / 'isolation.png'}.")

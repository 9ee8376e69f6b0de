"""Four simulators on other people's packages, whose responses are not smooth. No default was chosen on them."""

from typing import Any

import numpy as np

from benchmarks.blocks import infected_agents

PACKAGES = {"percolation": "networkx", "two_waves": "starsim", "neuron": "scipy", "segregation": "mesa"}


def percolation(p: dict[str, float], seed: int) -> dict[str, Any]:
    """A threshold, on NetworkX: a fire from the edge of a lattice dies at once, or crosses all of it."""
    import networkx as nx

    rng, side, steps = np.random.default_rng(seed), 30, 50
    forest = nx.grid_2d_graph(side, side)
    forest.remove_edges_from(
        [(a, b) for a, b in forest.edges if rng.random() > p["along" if a[1] == b[1] else "across"]]
    )
    forest.remove_nodes_from([tree for tree in forest if tree[0] and rng.random() > p["density"]])
    fronts = [len(front) for front in nx.bfs_layers(forest, [(0, column) for column in range(side)])]
    burning = np.array([*fronts, *[0] * steps][:steps])
    return {"burning": burning, "burnt": burning.cumsum()}


def two_waves(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Two humps, on Starsim: contacts are cut once enough people are ill, and the epidemic returns afterwards."""
    import starsim as ss

    began: list[int] = []

    def distancing(sim: Any) -> None:
        if not began and sim.diseases.sir.infected.count() > p["trigger"] * len(sim.people):
            began.append(sim.ti)
        is_on = began and sim.ti < began[0] + p["length"] / 2
        sim.diseases.sir.rel_sus[:] = 1 - p["cut"] if is_on else 1

    disease = ss.SIR(
        beta=ss.perday(p["beta"]), dur_inf=ss.lognorm_ex(ss.days(6), ss.days(2)), init_prev=0.01, p_death=0
    )
    return infected_agents(disease, distancing, 2000, 90, seed, step=2)


def neuron(p: dict[str, float], seed: int) -> dict[str, Any]:
    """An oscillation, on SciPy: FitzHugh and Nagumo's neuron rests, or fires at a rate of its own."""
    from scipy.integrate import solve_ivp

    rng, times = np.random.default_rng(seed), np.arange(100.0)
    current = p["current"] * rng.lognormal(0, 0.02)

    def change(_: float, state: np.ndarray) -> list[float]:
        voltage, recovery = state
        return [
            voltage - voltage**3 / 3 - recovery + current,
            (voltage + 0.7 - p["leak"] * recovery) / p["slowness"],
        ]

    voltage = solve_ivp(change, (0, times[-1]), [-1.2, -0.6], t_eval=times, rtol=1e-5).y[0]
    return {"voltage": voltage + rng.normal(0, 0.05, len(times))}


def segregation(p: dict[str, float], seed: int) -> dict[str, Any]:
    """Agents, on Mesa: its own Schelling model, whose households count whole neighbours and so react in steps."""
    from mesa.examples.basic.schelling.model import Schelling

    town, happy = Schelling(15, 15, p["density"], p["minority"], p["homophily"], seed=seed), []
    for _ in range(20):
        town.step()
        happy.append(100 * town.happy / len(town.agents))
    return {"happy": np.array(happy)}


ROUGH = {
    "percolation": (percolation, {"along": [0.4, 1.0], "across": [0.4, 1.0], "density": [0.55, 1.0]}),
    "two_waves": (
        two_waves,
        {"beta": [0.035, 0.07], "trigger": [0.04, 0.15], "cut": [0.6, 0.95], "length": [10, 35]},
    ),
    "neuron": (neuron, {"current": [0.1, 0.8], "leak": [0.5, 0.9], "slowness": [8, 16]}),
    "segregation": (segregation, {"density": [0.6, 0.9], "minority": [0.2, 0.5], "homophily": [0.2, 0.85]}),
}

"""Mistakes in a simulator, caught before any expensive work."""

from numbers import Integral
from typing import Any

import numpy as np

from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.failures import commonest
from inp_lightning.simulators.execution.ledger import Ledger
from inp_lightning.simulators.execution.task import Pool, run_to_completion


def check_simulator(simulator: Any) -> None:
    if not isinstance(simulator, Simulator):
        raise UserError(f"The simulator is a {type(simulator).__name__}. Derive its class from Simulator.")
    if not isinstance(getattr(simulator, "space", None), ParameterSpace):
        raise UserError(
            f"{type(simulator).__name__} has no parameter space. "
            'Give it one, such as space = ParameterSpace.parse({"beta": [1.1, 4.0]}).'
        )
    if not isinstance(simulator.replicates, Integral) or simulator.replicates < 1:
        raise UserError(f"replicates is {simulator.replicates!r}. Give a whole number, 1 or more.")


def check_inputs(simulator: Simulator, values: np.ndarray) -> None:
    """Whether the covariates of these scenarios agree with the days, graph and names that are declared."""
    name, graph = type(simulator).__name__, simulator.graph
    if graph is not None:
        edges = np.asarray(graph.edge_index)
        if edges.shape != (2, len(graph.edge_weight)) or ((edges < 0) | (edges >= graph.node_count)).any():
            raise UserError(
                f"The graph of {name} has an edge_index of shape {edges.shape}. "
                f"Give (2, {len(graph.edge_weight)}) node numbers from 0 to {graph.node_count - 1}."
            )
    covariates = simulator.scenarios(values).covariates
    if covariates is None and not len(simulator.covariates):
        return
    if simulator.days is None:
        raise UserError(f"{name} has covariates but no `days`. Set them, such as days = range(28).")
    expected = (len(values), len(simulator.days), graph.node_count if graph else 1, len(simulator.covariates))
    if (found := None if covariates is None else np.shape(covariates)) != expected:
        raise UserError(
            f"{name}.scenarios gave covariates of shape {found}. Its days, graph and covariate names call "
            f"for (scenario, day, node, covariate) = {expected}."
        )


def run_once(row: np.ndarray, ledger: Ledger, pool: Pool) -> None:
    """Make the scenario's first run, with no retry, unless stored runs show already what the simulator returns."""
    entry = ledger.entry(row)
    if ledger.interpreter.understood or ledger.succeeded(entry, 0):
        return
    task = ledger.task(entry, [0])
    run_to_completion(task, pool)
    entry.add(ledger.store.read(task.path))
    if not ledger.succeeded(entry, 0) and (failure := ledger.failure(entry, 0)):
        task.path.unlink()
        raise UserError(f"The run failed. {commonest([failure])}\nMend it, and run the same command again.")

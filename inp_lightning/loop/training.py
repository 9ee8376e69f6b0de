"""Checking a run before it costs anything, and taking it through Lightning."""

from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import Trainer

from inp_lightning.data.inputs import check_declarations
from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.callback import ActiveLearningLoop
from inp_lightning.loop.campaign import Campaign
from inp_lightning.loop.checkpoint import Recipe
from inp_lightning.loop.datamodule import SimulatorDataModule
from inp_lightning.loop.placement import on_suitable_device
from inp_lightning.loop.processes import on_every_process, on_first_process
from inp_lightning.simulators.base import Simulator
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import build_surrogate, model_class


def check_model(simulator: Simulator, name: str, settings: dict[str, Any]) -> None:
    """Build the model for a stand-in of the problem, since its days and outputs may need a simulation."""
    check_declarations(simulator.space, simulator.reading.inputs, simulator.reading.bounds)
    if simulator.reading.inputs and not model_class(name).takes_inputs:
        notify(
            f"model={name} does not use simulator.inputs, and sees the parameters behind them. model=auto does."
        )
    try:
        build_surrogate(name, simulator.expected_problem(), **settings)
    except UserError:
        raise
    except (TypeError, ValueError) as error:
        raise UserError(
            f"model={name} cannot be built from {settings}: {error}. "
            "Check the names and types of these settings against docs/configuration.md."
        ) from error


def check_estimates_error(name: str) -> None:
    if model_class(name).error_estimate is Surrogate.error_estimate:
        raise UserError(
            f"loop.target needs a model that estimates its own error, and model={name} does not. "
            "Use model=auto, or stop by loop.convergence."
        )


def train_rounds(trainer: Trainer, recipe: Recipe, open_campaign: Callable[[], Campaign]) -> Surrogate:
    """Run a campaign to its end. `open_campaign` is called on the first process only."""
    campaign: Campaign | None = None

    def first_round() -> tuple[Problem, dict[str, torch.Tensor], int, Runs | None]:
        nonlocal campaign
        campaign = open_campaign()
        runs = campaign.data.train if campaign.open(recipe) else None
        return campaign.surrogate.problem, campaign.surrogate.state_dict(), campaign.state.rounds_done, runs

    def train() -> Surrogate:
        problem, weights, round_index, runs = on_first_process(trainer, first_round)
        if campaign:
            surrogate, data = campaign.surrogate, campaign.data
        else:
            surrogate = build_surrogate(recipe.model, problem, **recipe.model_settings)
            data = SimulatorDataModule()
            surrogate.restore(weights)
        if runs is not None:
            data.train = runs
            placed = on_suitable_device(trainer, surrogate)
            placed.callbacks.append(ActiveLearningLoop(data, campaign, recipe.seed, round_index))  # type: ignore[attr-defined]
            with torch.random.fork_rng(devices=[]):
                placed.fit(surrogate.train(), datamodule=data)
            surrogate.trainer = None
        return surrogate.eval()

    return on_every_process(trainer, train)

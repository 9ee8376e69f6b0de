"""From what format version 1 stored to what today's classes hold."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from inp_lightning.data.runs import Problem
from inp_lightning.surrogates.base import Schedule
from inp_lightning.surrogates.stack.components.base import Settings
from inp_lightning.surrogates.stack.version_1.model import Version1

PREFIX = "version_1."
RENAMED = {"from_drive": "from_exogenous", "noise.persistence": "noise.autocorrelation"}
DEFAULT_SCHEDULE = {"epochs": 3, "steps_per_epoch": 100, "patience": 3}


def load_version_1(
    problem: Problem, settings: Settings, state: Mapping[str, Tensor], own: Mapping[str, Tensor]
) -> tuple[Version1 | None, Mapping[str, Tensor]]:
    """The module that a state needs, if it is or holds one of version 1, and the state under today's names.

    The stack's `own` untrained weights stand beside it, for the next round to start from.
    """
    if "dynamics_share" in state:
        moved = {PREFIX + _renamed(key): value for key, value in state.items() if key != "trained_values"}
        state = {**own, **moved, "trained_values": state["trained_values"]}
    if PREFIX + "dynamics_share" not in state:
        return None, state
    with torch.random.fork_rng(devices=[]):
        return Version1(problem, settings).requires_grad_(False), state


def upgraded_settings(
    saved: Mapping[str, Any], current: Mapping[str, Any], default: Schedule
) -> dict[str, Any]:
    """A schedule that was left at its default then, and is now, has not been changed by the user."""
    schedule = dict(saved.get("schedule", {}))
    for key, value in DEFAULT_SCHEDULE.items():
        if schedule.get(key) == value and current["schedule"][key] == getattr(default, key):
            schedule[key] = getattr(default, key)
    return {**saved, "schedule": schedule}


def _renamed(key: str) -> str:
    for old, new in RENAMED.items():
        key = key.replace(old, new)
    return key

"""Where a run stands, as one safetensors file: arrays, the surrogate's weights, and versioned JSON."""

import json
import math
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from inp_lightning.data.files import write_atomically
from inp_lightning.errors import UserError
from inp_lightning.loop.allocation import Allocation, Budget

FORMAT_VERSION = 3
FILE_NAME = "checkpoint.safetensors"
CHOSEN = "chosen"
"""The label of replicates that the loop decides on."""
ALLOCATIONS = ("known", "failed", "pending")


@dataclass(frozen=True)
class Recipe:
    """What a run trains, and how it chooses."""

    simulator: str
    model: str
    model_settings: dict[str, Any]
    acquisition: str
    batch_size: int
    replicates: int
    seed: int
    counts_runs: bool = False
    """Whether the loop decides each scenario's replicates. `batch_size` is then in runs."""

    @property
    def labels(self) -> dict[str, str | int]:
        """What tells the jobs of a sweep apart."""
        keys = ("simulator", "model", "acquisition", "batch_size", "seed")
        replicates = CHOSEN if self.counts_runs else self.replicates
        return {**{key: getattr(self, key) for key in keys}, "replicates": replicates}


@dataclass(eq=False)
class LoopState:
    """`known` is what the last round trained on, and `failed` gave no result. The runs are in the store."""

    recipe: Recipe
    known: Allocation
    failed: Allocation
    pending: Allocation
    """Scenarios with runs that are chosen but not yet trained on, and the runs that each will then have.

    They are saved before they run, so no finished run is ever left unused.
    """
    candidates: np.ndarray | None = None
    scores: np.ndarray | None = None
    recent_draws: np.ndarray | None = None
    """The predictions for the last of `known`, from before the surrogate trained on them."""
    check_runs: int = 0
    """The calls that went on checking the simulator."""
    earlier_runs: int = 0
    """What earlier versions, and runs outside the ranges, took of the budget."""
    costs: list[float] = field(default_factory=list)
    """Of each fidelity, where there are several. Rows then end in their fidelity's index."""
    epoch: str = ""
    """That of the store when these rows were noted."""
    rounds_done: int = 0
    errors: list[float] = field(default_factory=list)
    data_digest: str = ""
    weights: dict[str, torch.Tensor] = field(default_factory=dict)

    def of_target(self, runs: Allocation) -> Allocation:
        return runs.of_fidelity(0) if self.costs else runs

    def save(self, folder: Path) -> None:
        tensors = {f"weights/{key}": value.cpu().contiguous().clone() for key, value in self.weights.items()}
        plain: dict[str, Any] = {"format_version": FORMAT_VERSION, "recipe": asdict(self.recipe)}
        for name in (entry.name for entry in fields(self) if entry.name not in ("recipe", "weights")):
            if isinstance(value := getattr(self, name), Allocation):
                tensors[name] = torch.tensor(value.values.copy())
                tensors[f"{name}_runs"] = torch.tensor(value.counts.copy())
            elif isinstance(value, np.ndarray):
                tensors[name] = torch.tensor(value.copy())
            else:
                plain[name] = value
        write_atomically(folder / FILE_NAME, safetensors.torch.save(tensors, {"state": json.dumps(plain)}))

    @classmethod
    def load(cls, folder: Path) -> "LoopState | None":
        path = folder / FILE_NAME
        if not path.is_file():
            return None
        try:
            with safetensors.safe_open(path, "pt") as file:
                plain = json.loads(file.metadata()["state"])
                tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
            if (version := plain.pop("format_version")) > FORMAT_VERSION:
                raise UserError(
                    f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade inp-lightning."
                )
            names = [key for key in tensors if key.startswith("weights/")]
            weights = {key.removeprefix("weights/"): tensors.pop(key) for key in names}
            arrays = {key: value.numpy() for key, value in tensors.items()}
            recipe = Recipe(**plain.pop("recipe"))
            for name in ALLOCATIONS:
                values = arrays[name]
                # Version 1 gave every scenario the recipe's replicates.
                counts = (
                    np.full(len(values), recipe.replicates) if version == 1 else arrays.pop(f"{name}_runs")
                )
                arrays[name] = Allocation(values, counts)
            return cls(recipe, weights=weights, **plain, **arrays)
        except UserError:
            raise
        except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
            raise UserError(
                f"{path} is damaged ({error}). Delete it and run the same command: training starts again, "
                "and stored simulations are reused."
            ) from error


def runs_spent(folder: Path) -> int:
    """The runs that count against `loop.runs` in a study's folder, with those that are chosen and still owed."""
    if (state := LoopState.load(folder)) is None:
        return 0
    cost = Budget(0, costs=tuple(state.costs)).cost(state.known | state.failed | state.pending)
    return math.ceil(cost) + state.check_runs + state.earlier_runs

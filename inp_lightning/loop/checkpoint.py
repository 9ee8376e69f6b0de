"""Where a run stands, as one safetensors file: arrays, the surrogate's weights, and versioned JSON."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from inp_lightning.data.files import write_atomically
from inp_lightning.errors import UserError

FORMAT_VERSION = 1
FILE_NAME = "checkpoint.safetensors"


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

    @property
    def labels(self) -> dict[str, str | int]:
        """What tells the jobs of a sweep apart."""
        return {
            key: getattr(self, key) for key in ("simulator", "model", "acquisition", "batch_size", "seed")
        }


@dataclass(eq=False)
class LoopState:
    """`known`, `failed` and `pending` are (scenario, parameter) values. Their runs are in the store."""

    recipe: Recipe
    known: np.ndarray
    failed: np.ndarray
    pending: np.ndarray
    """Chosen but not yet trained on. Saved before they run, so no finished run is ever left unused."""
    candidates: np.ndarray | None = None
    scores: np.ndarray | None = None
    recent_draws: np.ndarray | None = None
    """The predictions for the last of `known`, from before the surrogate trained on them."""
    rounds_done: int = 0
    errors: list[float] = field(default_factory=list)
    data_digest: str = ""
    weights: dict[str, torch.Tensor] = field(default_factory=dict)

    def save(self, folder: Path) -> None:
        tensors = {f"weights/{key}": value.cpu().contiguous().clone() for key, value in self.weights.items()}
        plain: dict[str, Any] = {"format_version": FORMAT_VERSION, "recipe": asdict(self.recipe)}
        for name in (entry.name for entry in fields(self) if entry.name not in ("recipe", "weights")):
            if isinstance(value := getattr(self, name), np.ndarray):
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
            return cls(Recipe(**plain.pop("recipe")), weights=weights, **plain, **arrays)
        except UserError:
            raise
        except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
            raise UserError(
                f"{path} is damaged ({error}). Delete it and run the same command: training starts again, "
                "and stored simulations are reused."
            ) from error

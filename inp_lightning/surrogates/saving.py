"""A surrogate on disk: versioned JSON beside safetensors. Loading it runs no code and needs no simulator."""

import hashlib
from pathlib import Path

import safetensors.torch
import torch

from inp_lightning.data.files import read_versioned_json, write_atomically, write_versioned_json
from inp_lightning.data.runs import Graph, Problem
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.nn.precision import in_single_precision
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import build_surrogate, model_name

FORMAT_VERSION = 3
DESCRIPTION = "surrogate.json"
GRAPH_FIELDS = ("edge_index", "edge_weight", "node_weight")


def save_surrogate(surrogate: Surrogate, folder: str | Path) -> None:
    folder, problem = Path(folder), surrogate.problem
    tensors = {
        f"state/{key}": value.cpu().contiguous().clone() for key, value in surrogate.state_dict().items()
    }
    if problem.graph:
        tensors |= {
            f"graph/{name}": torch.tensor(getattr(problem.graph, name).copy()) for name in GRAPH_FIELDS
        }
    weights = safetensors.torch.save(tensors)
    # Weights are named by their content and written first, so a crash never pairs them with the wrong JSON.
    weights_name = _weights_name(weights)
    write_atomically(folder / weights_name, weights)
    described = {
        "space": problem.space.to_json(),
        "days": [float(day) if day % 1 else int(day) for day in problem.days],
        "outputs": list(problem.outputs),
        "covariates": list(problem.covariates),
    }
    described |= {key: value for key, value in vars(problem).items() if key not in (*described, "graph")}
    write_versioned_json(
        folder / DESCRIPTION,
        {
            "model": model_name(surrogate),
            "settings": surrogate.settings,
            "problem": described,
            "weights": weights_name,
        },
        FORMAT_VERSION,
    )
    for stale in folder.glob("weights-*.safetensors"):
        if stale.name != weights_name:
            stale.unlink()


def surrogate_folder(path: str | Path) -> Path:
    """Accepts a surrogate's own folder, or the output folder of the run that trained it."""
    for folder in (Path(path), Path(path) / "surrogate"):
        if (folder / DESCRIPTION).is_file():
            return folder
    raise UserError(f"{path} holds no surrogate. Give the output_dir of a training run.")


@in_single_precision
def load_surrogate(path: str | Path) -> Surrogate:
    folder = surrogate_folder(path)
    description = read_versioned_json(folder / DESCRIPTION, FORMAT_VERSION)
    try:
        weights = (folder / Path(description["weights"]).name).read_bytes()
        if _weights_name(weights) != description["weights"]:
            raise ValueError("the weights do not match their checksum")
        tensors = safetensors.torch.load(weights)
        described = description["problem"]
        graph = [tensors.pop(f"graph/{name}").numpy() for name in GRAPH_FIELDS if f"graph/{name}" in tensors]
        described |= {key: tuple(described[key]) for key in ("days", "outputs", "covariates")}
        described["sources"] = tuple(described.get("sources", ()))
        described |= {"space": ParameterSpace.from_json(described["space"])}
        problem = Problem(**described, graph=Graph(*graph) if graph else None)
        surrogate = build_surrogate(description["model"], problem, **description["settings"])
        surrogate.restore({key.removeprefix("state/"): value for key, value in tensors.items()})
    except UserError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise UserError(f"The surrogate in {folder} is damaged ({error}). Restore it from a copy.") from error
    return surrogate.eval()


def _weights_name(weights: bytes) -> str:
    return f"weights-{hashlib.sha256(weights).hexdigest()[:12]}.safetensors"

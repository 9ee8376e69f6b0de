"""Surrogates by name. Saved files hold only these names, never a path to code."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError

if TYPE_CHECKING:
    from inp_lightning.surrogates.base import Surrogate

# Imported on demand, so that a run pays only for the libraries its own model needs.
MODELS = {
    "np": "inp_lightning.surrogates.stack.model:NP",
    "stnp": "inp_lightning.surrogates.stack.model:STNP",
    "np_paper": "inp_lightning.surrogates.published.models:PaperNP",
    "snp": "inp_lightning.surrogates.published.models:SNP",
    "stnp_paper": "inp_lightning.surrogates.published.models:PaperSTNP",
    "gp": "inp_lightning.surrogates.gp.model:GP",
    "snl": "inp_lightning.surrogates.snl:SNL",
    "pca_mlp": "inp_lightning.surrogates.pca.model:PCAMLP",
}


def register_model(name: str, model: "type[Surrogate]") -> None:
    """Let a surrogate class of your own be built, saved and loaded in this process."""
    MODELS[name] = f"{model.__module__}:{model.__qualname__}"


def model_class(name: str) -> "type[Surrogate]":
    if name not in MODELS:
        raise UserError(f"There is no model {name!r}. Choose one of {', '.join(MODELS)}.")
    module, _, attribute = MODELS[name].partition(":")
    return getattr(import_module(module), attribute)


def model_name(surrogate: "Surrogate") -> str:
    location = f"{type(surrogate).__module__}:{type(surrogate).__qualname__}"
    for name, known in MODELS.items():
        if known == location:
            return name
    raise UserError(f"{location} has no name to be saved under. Give it one with register_model.")


def default_model(has_covariates: bool) -> str:
    return "stnp" if has_covariates else "np"


def build_surrogate(name: str, problem: Problem, seed: int = 0, **settings: Any) -> "Surrogate":
    import torch

    from inp_lightning.nn.precision import single_precision
    from inp_lightning.nn.threads import keep_to_usable_cores
    from inp_lightning.surrogates.base import seeded

    keep_to_usable_cores()
    with single_precision(), seeded(seed, torch.device("cpu")):
        return model_class(name)(problem, **settings)

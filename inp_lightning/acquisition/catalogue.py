"""Acquisitions by name, and which models each can work with."""

from collections.abc import Callable
from functools import partial
from typing import Any

from inp_lightning.acquisition import scores
from inp_lightning.acquisition.selectors import Acquisition, JointGain, Random, SpaceFilling, TopScores
from inp_lightning.errors import UserError
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.catalogue import MODELS, model_class

ACQUISITIONS: dict[str, Callable[..., Acquisition]] = {
    "lig": JointGain,
    "variance_reduction": JointGain,
    "space_filling": SpaceFilling,
    "random": Random,
    "mean_std": partial(TopScores, scores.mean_std),
    "max_entropy": partial(TopScores, scores.max_entropy),
    "bald": partial(TopScores, scores.bald),
}
GAIN_KINDS = {"lig": "latent", "variance_reduction": "variance"}


def register_acquisition(name: str, acquisition: Callable[..., Acquisition]) -> None:
    """Let an acquisition class of your own be chosen by name in this process."""
    ACQUISITIONS[name] = acquisition


def build_acquisition(name: str, **settings: Any) -> Acquisition:
    _require_known(name)
    try:
        return ACQUISITIONS[name](**settings)
    except TypeError as error:
        raise UserError(f"The acquisition {name} does not take the settings {sorted(settings)}.") from error


def default_acquisition(model_name: str) -> str:
    return _acquisitions_for(model_name)[0]


def check_pair(model_name: str, acquisition_name: str) -> None:
    _require_known(acquisition_name)
    usable = _acquisitions_for(model_name)
    if acquisition_name not in usable:
        models = [name for name in MODELS if acquisition_name in _acquisitions_for(name)]
        raise UserError(
            f"model={model_name} cannot work with acquisition={acquisition_name}.\n"
            f"{model_name} works with: {', '.join(usable)}.\n{acquisition_name} works with: {', '.join(models)}."
        )


def _acquisitions_for(model_name: str) -> list[str]:
    model = model_class(model_name)
    unusable = {name for name, kind in GAIN_KINDS.items() if kind != model.gain_kind}
    if model.draw_given_latent is Surrogate.draw_given_latent:
        unusable.add("bald")
    return [name for name in ACQUISITIONS if name not in unusable]


def _require_known(name: str) -> None:
    if name not in ACQUISITIONS:
        raise UserError(f"There is no acquisition {name!r}. Choose one of {', '.join(ACQUISITIONS)}.")

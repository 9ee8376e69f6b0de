"""The components by name. The names are keys of a saved surrogate's weights."""

from inp_lightning.surrogates.stack.components.base import Component
from inp_lightning.surrogates.stack.components.causal_process import CausalProcess
from inp_lightning.surrogates.stack.components.direct.component import Direct
from inp_lightning.surrogates.stack.components.fluxes.component import Fluxes
from inp_lightning.surrogates.stack.components.gaussian_process import GaussianProcess
from inp_lightning.surrogates.stack.components.graph.component import GraphRule
from inp_lightning.surrogates.stack.components.latent_state.component import LatentState
from inp_lightning.surrogates.stack.components.low_rank import LowRank
from inp_lightning.surrogates.stack.components.observed_state.component import ObservedState

COMPONENTS: dict[str, type[Component]] = {
    "observed_state": ObservedState,
    "latent_state": LatentState,
    "fluxes": Fluxes,
    "direct": Direct,
    "gaussian_process": GaussianProcess,
    "causal_process": CausalProcess,
    "low_rank": LowRank,
    "graph": GraphRule,
}

"""`leam` with outputs in every county."""

from typing import Any

import numpy as np

from inp_lightning.data.places import output_name
from inp_lightning.simulators.leam.disease import ROW, patients
from inp_lightning.simulators.leam.simulator import LEAM
from inp_lightning.simulators.leam.spin_up import Month

FIELDS = ("infections", "hospital_load")


class LEAMCounties(LEAM):
    """Each county's new infections, and its people in hospital or in intensive care. Nodes are FIPS codes.

    The arguments are those of `LEAM`. Under one seed, the counties add up to its run.
    """

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        counties = self.world.geography.fips
        self.outputs = tuple(output_name(field, {"node": fips}) for field in FIELDS for fips in counties)

    def fingerprint(self) -> dict[str, Any]:
        return super().fingerprint() | {"class": "LEAMCounties"}

    def _initial_outputs(self, month: Month) -> np.ndarray:
        return np.concatenate([month.infections, patients(month.state)])

    def _outputs(self, state: np.ndarray, entering: np.ndarray) -> np.ndarray:
        return np.concatenate([entering[ROW["latent"]], patients(state)])

"""The `leam` simulator and its protocol. It is modelled on LEAM-US, and is not LEAM-US."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.data.runs import Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Protocol, Simulator
from inp_lightning.simulators.leam.contacts import load_contacts
from inp_lightning.simulators.leam.disease import COMPARTMENTS
from inp_lightning.simulators.leam.geography import States, load_geography
from inp_lightning.simulators.leam.metapopulation import Conditions, Metapopulation
from inp_lightning.simulators.leam.policy import Setting
from inp_lightning.simulators.leam.spin_up import COVARIATES, HORIZON, MONTHS, Month, spin_up

HELD_OUT_SETTINGS = 4
# A spin-up holds about 12 kB a county, so this keeps some 50 MB of them.
CACHED_COUNTY_YEARS = 4_000


class LEAM(Simulator):
    """Four weeks of an epidemic over counties, age groups and compartments, from the 2nd of `month`.

    `settings` is how many combinations of the other parameters the protocol has. `counties`, `commuting`,
    `ages` and `contacts` (by place) are files that replace the built-in ones.
    """

    space = ParameterSpace.parse(
        {
            "r0": [2.0, 3.2],
            "hospital_threshold": {"low": 10, "high": 60, "type": "log"},
            "reopening_days": [10, 50],
            "isolation_rate": [0.05, 0.3],
            "month": {"low": MONTHS[0], "high": MONTHS[-1], "type": "integer"},
        }
    )
    days = range(1, HORIZON + 1)
    outputs = tuple(f"{name}_{measure}" for measure in ("incidence", "prevalence") for name in COMPARTMENTS)
    covariates = COVARIATES

    def __init__(
        self,
        replicates: int = 6,
        settings: int = 35,
        states: States = "California",
        counties: str | Path | None = None,
        commuting: str | Path | None = None,
        ages: str | Path | None = None,
        contacts: Mapping[str, str | Path | None] | None = None,
    ) -> None:
        if not isinstance(settings, int) or settings <= 2 * HELD_OUT_SETTINGS:
            raise UserError(
                f"simulator.settings is {settings!r}. Give a whole number above {2 * HELD_OUT_SETTINGS}, "
                "which is how many are held out for validation and test."
            )
        self.replicates, self.settings = replicates, settings
        geography = load_geography(states, counties, commuting)
        self.world = Metapopulation(geography, load_contacts(ages, contacts))
        self.graph = geography.graph()
        self.population = float(geography.population.sum())
        self._years: dict[Setting, dict[int, Month]] = {}

    def run(self, parameters: dict[str, Any], seed: int) -> np.ndarray:
        return self._follow(self._month(parameters), np.random.default_rng(seed))

    def run_replicates(self, parameters: dict[str, Any], seeds: Sequence[int]) -> np.ndarray:
        # Handed out together, replicates share one spin-up, which costs more than a run.
        return np.stack([self.run(parameters, seed) for seed in seeds])

    def deterministic_run(self, parameters: dict[str, Any]) -> np.ndarray:
        """The (day, output) run in which every draw takes its mean."""
        return self._follow(self._month(parameters), rng=None)

    def scenarios(self, values: np.ndarray) -> Scenarios:
        counties = len(self.world.people)
        covariates = np.empty((len(values), HORIZON, counties, len(COVARIATES)), dtype=np.float32)
        initial_state = np.empty((len(values), len(self.outputs)))
        for row in np.lexsort(values.T[::-1]):  # setting by setting, so that each is spun up once
            month = self._month(self.space.native(values[row]))
            covariates[row], initial_state[row] = month.covariates(), self._initial_outputs(month)
        return Scenarios(values, covariates, initial_state)

    def protocol(self) -> Protocol:
        """Held-out settings come first in the sequence, so they stay the same as `settings` grows."""
        settings = ParameterSpace(self.space.parameters[:-1]).design(self.settings, seed=0).round(3)
        values = np.array([[*setting, month] for setting in settings for month in MONTHS])
        held_out = HELD_OUT_SETTINGS * len(MONTHS)
        test, validation, pool = np.split(values, [held_out, 2 * held_out])
        return Protocol(pool, validation, test)

    def fingerprint(self) -> dict[str, Any]:
        def digest(*arrays: np.ndarray) -> str:
            # Single precision, so that another machine's last digits do not count as a change.
            content = b"".join(array.astype(np.float32).tobytes() for array in arrays)
            return hashlib.sha256(content).hexdigest()[:12]

        geography = self.world.geography
        commuters = geography.commuters
        return {
            "class": "LEAM",
            "counties": digest(np.array(geography.fips), geography.population),
            "commuting": digest(commuters.indptr, commuters.indices, commuters.data),
            "ages and contacts": digest(self.world.people, *self.world.hazards.values()),
        }

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_years": {}}

    def _month(self, parameters: dict[str, Any]) -> Month:
        for parameter in self.space:
            if not parameter.low <= parameters[parameter.name] <= parameter.high:
                raise UserError(
                    f"leam cannot run {parameter.name}={parameters[parameter.name]}. "
                    f"Give a value from {parameter.low:g} to {parameter.high:g}."
                )
        setting = Setting(*(parameters[name] for name in Setting._fields))
        if setting not in self._years:
            if len(self._years) * len(self.world.people) > CACHED_COUNTY_YEARS:
                del self._years[next(iter(self._years))]
            self._years[setting] = spin_up(self.world, setting)
        return self._years[setting][round(parameters["month"])]

    def _follow(self, month: Month, rng: np.random.Generator | None) -> np.ndarray:
        state = month.state.astype(float)
        outputs = np.empty((HORIZON, len(self.outputs)))
        for day, conditions in enumerate(month.conditions.astype(float)):
            outputs[day] = self._outputs(state, self.world.step(state, Conditions(*conditions), rng))
        return outputs

    def _initial_outputs(self, month: Month) -> np.ndarray:
        return month.initial_outputs()

    def _outputs(self, state: np.ndarray, entering: np.ndarray) -> np.ndarray:
        return np.concatenate([entering.sum(axis=1), state.sum(axis=(1, 2))])

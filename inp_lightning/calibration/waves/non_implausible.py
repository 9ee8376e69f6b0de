"""The region that a wave has not ruled out: an ellipsoid around a cloud of plausible draws, in unit coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from inp_lightning.data.space import ParameterSpace

OUTSIDE = 1e-3  # the share of a normal cloud that the ellipsoid leaves out
DISCRETE_SPREAD = 0.2  # of a step between whole values, added to the cloud's
STEEPNESS = 5.0  # of the log prior outside, per squared deviation of the cloud


@dataclass(frozen=True, eq=False)
class NonImplausibleRegion:
    """`draws` are (scenario, parameter) values from the cloud. `radius` is a Mahalanobis distance."""

    space: ParameterSpace
    draws: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray
    radius: float

    @classmethod
    def around(cls, space: ParameterSpace, draws: np.ndarray) -> "NonImplausibleRegion":
        unit = space.to_unit(draws)
        steps = [1 / (each.bounds[1] - each.bounds[0] + 1) if each.is_discrete else 0 for each in space]
        covariance = np.atleast_2d(np.cov(unit.T)) + np.diag(
            np.square(DISCRETE_SPREAD * np.array(steps)) + 1e-12
        )
        free = max(int((np.ptp(unit, axis=0) > 0).sum()), 1)
        radius = max(
            np.sqrt(chdtri(free, OUTSIDE)), cls(space, draws, unit.mean(0), covariance, 1).reach(draws).max()
        )
        return cls(space, draws, unit.mean(0), covariance, float(radius))

    def reach(self, values: np.ndarray) -> np.ndarray:
        """For (..., parameter) values, the distance from the centre, where the boundary is at 1."""
        gaps = self.space.to_unit(values[..., : len(self.space)]) - self.centre
        return (
            np.linalg.norm(gaps @ np.linalg.inv(np.linalg.cholesky(self.covariance)).T, axis=-1) / self.radius
        )

    def penalty(self, values: np.ndarray) -> np.ndarray:
        """A log factor on the prior. The boundary is soft, so that a sampler finds its way in from the whole space."""
        return -STEEPNESS * np.square(self.radius * (self.reach(values) - 1).clip(0))

    @property
    def bounds(self) -> np.ndarray:
        """The least and the greatest (2, parameter) unit coordinates."""
        return (self.centre + np.outer([-1, 1], self.radius * np.sqrt(self.covariance.diagonal()))).clip(0, 1)

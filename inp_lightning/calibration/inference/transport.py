"""A map, learned from particles, that straightens a curved posterior into roughly independent normals."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

PARTICLES_PER_FEATURE = 15
RIDGE = 1e-4


class Transport:
    """Each of `columns` is regressed on the `given` ones and on those before it, and its residual scaled.

    The map is triangular with a constant diagonal, so its Jacobian cancels in a Metropolis ratio. Points are
    (particle, parameter) probits of unit coordinates.
    """

    def __init__(self, points: np.ndarray, columns: Sequence[int], given: Sequence[int] = ()) -> None:
        # What the data pin down comes last, as a function of what they leave free.
        self.columns = sorted(columns, key=lambda column: -points[:, column].var())
        self.given = list(given)
        self.steps = []
        for place, column in enumerate(self.columns):
            features = self._features(points, place)
            centre, size = features.mean(0), features.std(0) + 1e-12
            standard, target = (features - centre) / size, points[:, column]
            gram = standard.T @ standard + RIDGE * len(points) * np.eye(len(size))
            slopes = np.linalg.solve(gram, standard.T @ target) / size
            residuals = target - features @ slopes
            self.steps.append((column, slopes, residuals.mean(), residuals.std() + 1e-9))

    def _features(self, points: np.ndarray, place: int) -> np.ndarray:
        known = points[:, self.given + self.columns[:place]]
        first, second = np.triu_indices(known.shape[1])
        if (len(first) + 2 * known.shape[1]) * PARTICLES_PER_FEATURE > len(points):
            return known
        # Ridges are smooth in unit coordinates, whose products also stay bounded far from the particles.
        unit = ndtr(known) - 0.5
        return np.hstack([known, unit, unit[:, first] * unit[:, second]])

    def straighten(self, points: np.ndarray) -> np.ndarray:
        straight = np.empty((len(points), len(self.columns)))
        for place, (column, slopes, centre, size) in enumerate(self.steps):
            straight[:, place] = (points[:, column] - self._features(points, place) @ slopes - centre) / size
        return straight

    def bend(self, straight: np.ndarray, points: np.ndarray) -> None:
        """Write the inverse of `straighten` into the columns of `points`, whose given columns are read."""
        for place, (column, slopes, centre, size) in enumerate(self.steps):
            points[:, column] = self._features(points, place) @ slopes + centre + size * straight[:, place]

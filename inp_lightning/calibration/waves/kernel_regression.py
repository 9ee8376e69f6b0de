"""Many columns regressed on the same points, each with the kernel length and noise that its evidence favours.

It is a Gaussian process on inducing points (the subset of regressors: Rasmussen and Williams 2006, section 8.3.1).
One decomposition for each length serves every column and every ratio of signal to noise, so nothing is iterated.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

MOST_CENTRES = 160
LENGTHS = (0.7, 1.5, 3.0, 8.0)  # in whitened coordinates, times the root of their number
SIGNAL_TO_NOISE = np.geomspace(1e-3, 1e9, 19)
SMALLEST = 1e-11  # eigenvalue that is kept, of the largest


@dataclass(frozen=True, eq=False)
class _Basis:
    """For one length: kernel values times `to_basis` are `vectors` (point, basis) at the points themselves."""

    length: float
    to_basis: np.ndarray
    vectors: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class _Group:
    """The `columns` that took one basis, with (basis, column) `shrinkage` and (centre, column) `weights`."""

    basis: _Basis
    columns: np.ndarray
    shrinkage: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class KernelRegression:
    origin: np.ndarray
    whitening: np.ndarray
    centres: np.ndarray
    bases: tuple[_Basis, ...]
    groups: tuple[_Group, ...] = ()
    residuals: np.ndarray | None = None
    level: np.ndarray | None = None

    @classmethod
    def over(cls, features: np.ndarray, flags: int = 0) -> "KernelRegression":
        """Ready for any targets at these (point, feature) points. The last `flags` features are not whitened."""
        own = features[:, : features.shape[1] - flags]
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(own.T, bias=True)))
        varies = variances > 1e-13
        whitening = block_diag(axes[:, varies] / np.sqrt(variances[varies] * varies.sum()), np.eye(flags))
        points = (features - features.mean(0)) @ whitening
        centres = points[np.linspace(0, len(points) - 1, min(len(points), MOST_CENTRES)).astype(int)]
        among, across, bases = _squares(centres, centres), _squares(points, centres), []
        for length in LENGTHS:
            sizes, directions = _leading(_kernel(among, length))
            root = directions / np.sqrt(sizes)
            design = _kernel(across, length) @ root
            sizes, directions = _leading(design.T @ design)
            directions = directions / np.sqrt(sizes)
            bases.append(_Basis(length, root @ directions, design @ directions, sizes))
        return cls(features.mean(0), whitening, centres, tuple(bases))

    def fitted(self, targets: np.ndarray) -> tuple["KernelRegression", np.ndarray]:
        """For (point, column) targets, the regression and its leave-one-out errors."""
        level, count = targets.mean(0), len(targets)
        centred, costs = targets - level, []
        projections = [basis.vectors.T @ centred for basis in self.bases]
        for basis, projected in zip(self.bases, projections, strict=True):
            total = 1 + np.outer(SIGNAL_TO_NOISE, basis.variances)
            beyond = np.square(centred - basis.vectors @ projected).sum(0)
            misfit = beyond + (1 / total) @ np.square(projected) + 1e-300
            costs.append((count - 1) * np.log(misfit) + np.log(total).sum(1)[:, None])
        chosen, ratio = np.divmod(np.concatenate(costs).argmin(0), len(SIGNAL_TO_NOISE))
        groups, errors = [], np.empty_like(centred)
        for index in np.unique(chosen):
            basis, columns = self.bases[index], np.flatnonzero(chosen == index)
            shrinkage = 1 - 1 / (1 + np.outer(basis.variances, SIGNAL_TO_NOISE[ratio[columns]]))
            coefficients = shrinkage * projections[index][:, columns]
            # The mean is fitted too, as far as the basis does not hold it.
            unheld = 1 - basis.vectors @ (shrinkage * basis.vectors.sum(0)[:, None])
            leverage = np.square(basis.vectors) @ shrinkage + unheld / count
            errors[:, columns] = (centred[:, columns] - basis.vectors @ coefficients) / (1 - leverage).clip(
                1e-9
            )
            groups.append(_Group(basis, columns, shrinkage, basis.to_basis @ coefficients))
        return replace(self, groups=tuple(groups), residuals=errors, level=level), errors

    def whitened(self, features: np.ndarray) -> np.ndarray:
        return (features - self.origin) @ self.whitening

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Map (point, feature) to (point, column)."""
        assert self.level is not None
        squares = _squares(self.whitened(features), self.centres)
        values = np.tile(self.level, (len(features), 1))
        for group in self.groups:
            values[:, group.columns] += _kernel(squares, group.basis.length) @ group.weights
        return values

    def resampled(self, features: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """How the fit (point, count, column) would move if the targets' errors were drawn afresh."""
        assert self.residuals is not None
        squares, size = _squares(self.whitened(features), self.centres), (count, len(self.centres) + 1)
        rows = random.integers(len(self.residuals), size=size)
        signs = random.choice([-1.0, 1.0], size)[..., None]
        moves = np.zeros((len(features), count, self.residuals.shape[1]))
        for group in self.groups:
            errors, reach = self.residuals[:, group.columns], len(group.shrinkage)
            along = _kernel(squares, group.basis.length) @ group.basis.to_basis
            drawn = group.shrinkage * signs[:, :reach] * errors[rows[:, :reach]]
            moves[..., group.columns] = (along @ drawn).swapaxes(0, 1) + signs[:, -1] * errors[
                rows[:, -1]
            ] / np.sqrt(len(errors))
        return moves


def _squares(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return cdist(left, right, "sqeuclidean")


def _kernel(squares: np.ndarray, length: float) -> np.ndarray:
    return np.exp((squares * (-0.5 / length**2)).clip(-60))


def _leading(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes, directions = np.linalg.eigh(matrix)
    kept = sizes > SMALLEST * sizes[-1]
    return sizes[kept], directions[:, kept]

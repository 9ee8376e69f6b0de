"""The part of a surrogate's error that regions share, so that it is counted once and does not average out."""

import numpy as np
from scipy.linalg import solve_triangular

from inp_lightning.calibration.observation.likelihood import Likelihood

MOST_FACTORS = 4
LARGEST_SHARE = 0.95  # of a region's variance in any direction


def shared_loadings(likelihoods: list[Likelihood], epistemic: list[np.ndarray]) -> list[np.ndarray]:
    """Each region's (factor, reading) loadings on standard normal factors that all regions have in common.

    `epistemic` holds each region's (draw, day, output) draws of one and the same functions. They are measured
    against each region's whole covariance, so a factor with a variance above 1 cannot belong to one region alone.
    """
    errors, whitened = [], []
    for likelihood, draws in zip(likelihoods, epistemic, strict=True):
        error = likelihood.predictive.errors_in(draws) / np.sqrt(len(draws))
        covariance = likelihood.covariance
        root = np.linalg.cholesky(covariance + np.diag(1e-10 * likelihood.predictive.reporting_size**2))
        white = solve_triangular(root, error.T, lower=True).T
        # Few draws can overstate a direction, and the shared variance must stay below the region's total.
        left, sizes, _ = np.linalg.svd(white, full_matrices=False)
        cut = left * (1 - np.sqrt(LARGEST_SHARE) / sizes.clip(np.sqrt(LARGEST_SHARE))) @ left.T
        errors.append(error - cut @ error)
        whitened.append(white - cut @ white)
    mixing, sizes, _ = np.linalg.svd(np.hstack(whitened), full_matrices=False)
    factors = mixing[:, : min(int((sizes > 1).sum()), MOST_FACTORS)].T
    return [factors @ error for error in errors]

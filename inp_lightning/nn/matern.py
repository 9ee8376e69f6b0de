"""The Matern 5/2 correlation, for processes whose distances gpytorch does not compute."""

from torch import Tensor


def matern(distance: Tensor) -> Tensor:
    scaled = 5**0.5 * distance
    return (1 + scaled + scaled.square() / 3) * (-scaled).exp()

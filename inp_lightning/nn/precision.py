"""Models are written for float32, whatever default a user's script has given torch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


@contextmanager
def single_precision() -> Iterator[None]:
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


def in_single_precision(function: Callable[P, R]) -> Callable[P, R]:
    """`contextlib`'s decorator would add a frame, at which a notice would point in place of the user's line."""

    @wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> R:
        with single_precision():
            return function(*arguments, **keywords)

    return wrapped

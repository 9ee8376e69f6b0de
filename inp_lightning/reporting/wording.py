"""Numbers and scenarios as a reader wants them."""

import math
from collections.abc import Mapping

LEAST_SHOWN = 1e-4  # a smaller share is 0%
MISSING = "n/a"


def number(value: float) -> str:
    """Three significant digits, and whole numbers with separators from 100 up."""
    if not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:.3g}"


def percent(share: float) -> str:
    if LEAST_SHOWN <= share < 0.01:
        return f"{100 * share:.1g}%"
    return f"{round(100 * share)}%" if math.isfinite(share) else MISSING


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.1f} s"


def scenario(parameters: Mapping[str, object]) -> str:
    return ", ".join(
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in parameters.items()
    )

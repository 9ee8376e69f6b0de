"""How much training a component gets while it carries little weight or none."""

LEAST_GROWTH = 1.5
FEW_SCENARIOS, MOST_GROWTH_FROM_FEW = 16, 2.0  # folds this small may misjudge a component
CONTENDING_RATIO = 2.0
REDUCED_SHARE, TRUSTED_WEIGHT = 0.4, 0.5


def wakes_at(scenarios: int, error_ratio: float) -> float:
    """The number of scenarios at which a component with this much of the stack's error could draw level, were its
    error to fall with their root.
    """
    growth = max(error_ratio**2, LEAST_GROWTH)
    return scenarios * (min(growth, MOST_GROWTH_FROM_FEW) if scenarios < FEW_SCENARIOS else growth)


def is_contender(scenarios: int, error_ratio: float) -> bool:
    """Whether a pooled component stays awake. It has learnt from many runs, and been judged on few."""
    return scenarios < FEW_SCENARIOS and error_ratio < CONTENDING_RATIO


def step_share(weight: float) -> float:
    """The share of its usual steps that a costly component takes, given its weight in the last round."""
    return 1.0 if weight >= TRUSTED_WEIGHT else REDUCED_SHARE

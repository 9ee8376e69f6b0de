"""Finding a batch with a high joint gain."""

from collections.abc import Sequence

import numpy as np
import torch

from inp_lightning.data.space import ParameterSpace
from inp_lightning.surrogates.gain import BatchGain
from inp_lightning.surrogates.inputs import Inputs, unit_to_features

WORTHLESS = 1e-3  # of the best gain for its cost. A remainder of the budget is not spent on less


def greedy_batch(
    gain: BatchGain,
    allowed: np.ndarray,
    count: int,
    first_scores: np.ndarray,
    begun: Sequence[int] = (),
    replicable: np.ndarray | None = None,
) -> list[int]:
    """Add, one at a time, the allowed candidate that most raises the gain of the batch and the runs `begun`.

    If `replicable` is given, the choice is among those candidates, and each may be taken more than once.
    """
    chosen: list[int] = []
    for _ in range(count):
        scores = gain.added_to([*begun, *chosen]).cpu().numpy() if chosen else first_scores
        unused = np.setdiff1d(np.flatnonzero(allowed), chosen)
        remaining = unused if replicable is None else np.flatnonzero(replicable)
        chosen.append(int(remaining[np.nan_to_num(scores[remaining], nan=-np.inf).argmax()]))
    return chosen


def greedy_for_cost(
    gain: BatchGain,
    allowed: np.ndarray,
    costs: np.ndarray,
    room: float,
    begun: Sequence[int],
    most_cheap: int,
) -> list[int]:
    """Add the run that gains most for its cost, until `room` is spent. At most `most_cheap` cost less than 1."""
    chosen: list[int] = []
    while True:
        is_open = allowed & (costs <= room - costs[chosen].sum() + 1e-9)
        is_open &= (costs >= 1) | ((costs[chosen] < 1).sum() < most_cheap)
        if not is_open.any():
            return chosen
        batch = [*begun, *chosen]
        so_far = float(gain.joint(torch.tensor([batch], dtype=torch.long))[0])
        worth = np.nan_to_num((gain.added_to(batch).cpu().numpy() - so_far) / costs)
        best = int(np.where(is_open, worth, -np.inf).argmax())
        if costs[best] < 1 and worth[best] <= WORTHLESS * worth.max():
            return chosen
        chosen.append(best)


def best_random_group(
    gain: BatchGain, allowed: np.ndarray, count: int, generator: np.random.Generator
) -> list[int]:
    """The paper's search: deal the candidates into random groups, and take the group that gains most."""
    shuffled = generator.permutation(np.flatnonzero(allowed))
    groups = shuffled[: len(shuffled) // count * count].reshape(-1, count)
    return groups[int(gain.joint(torch.tensor(groups)).argmax())].tolist()


def refined_batch(
    gain: BatchGain, space: ParameterSpace, values: np.ndarray, steps: int, device: torch.device
) -> np.ndarray:
    """Move a batch's continuous parameters up the gradient of its joint gain, and return the best batch met."""
    movable = np.array([not parameter.is_discrete for parameter in space])
    unit = torch.tensor(space.to_unit(values), dtype=torch.float32, device=device, requires_grad=True)
    optimizer = torch.optim.Adam([unit], lr=0.04, maximize=True)
    best, best_gain = values, -np.inf
    for step in range(steps + 1 if movable.any() else 0):
        with torch.enable_grad():
            joint = gain.of_batch(Inputs(unit_to_features(space, unit)))
            if joint is None or not joint.isfinite():
                break
            (slope,) = torch.autograd.grad(joint, unit)
        if joint.item() > best_gain:
            best_gain = joint.item()
            best = np.where(movable, space.from_unit(unit.detach().cpu().numpy()), values) if step else values
        unit.grad = slope.nan_to_num() * torch.tensor(movable, device=device)
        optimizer.step()
        unit.data.clamp_(0, 1)
    return best

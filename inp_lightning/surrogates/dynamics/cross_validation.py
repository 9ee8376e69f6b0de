"""How the dynamics and the kernel path fare on scenarios they did not see, and the share each earns by it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from inp_lightning.surrogates.dynamics.ensemble import DRAW_PAIRS, PROBES, Embedded, Ensemble
from inp_lightning.surrogates.dynamics.kernel_path import KernelPath
from inp_lightning.surrogates.inputs import Inputs

ENSEMBLE_CREDIT = 0.2  # in log error: a probe stands alone, while predictions pool several members


@dataclass(frozen=True)
class Unseen:
    """Each path's (scenario, day, output) predictions of held-out scenarios, and the variance it claimed.

    `advantage` is (output,): the log of the kernel path's typical error over that of the dynamics.
    """

    dynamics: Tensor
    dynamics_doubt: Tensor
    kernel_even: Tensor
    kernel_doubt: Tensor
    advantage: Tensor


def cross_validate(members: Ensemble, kernel: KernelPath, embedded: Embedded, rows: Tensor) -> Unseen:
    """`embedded` holds the scenarios `rows`, to which the kernel path was fitted."""
    units, curves = members.units, members.targets.curves[rows]
    even = units.even(curves)
    dynamics, by_kernel = curves.clone(), even.clone()
    dynamics_doubt, kernel_doubt = torch.zeros_like(even), torch.zeros_like(even)
    signal = kernel.signal.view_as(even[0]).to(even)
    for member in range(members.count, members.count + PROBES):
        held = ~members.context_of(rows)[member]
        if held.all() or not held.any():
            continue
        probe = torch.tensor([member], device=rows.device)
        unseen = embedded[held]
        dynamics[held] = units.floored(members.paths(unseen, probe)[0])
        dynamics_doubt[held] = members.doubts(unseen, probe, DRAW_PAIRS)[0].square().mean(0)
        change, unknown = kernel.held_out((even - members.even_start(embedded)).flatten(1), held)
        by_kernel[held] = members.even_start(unseen) + change.view(-1, *signal.shape)
        kernel_doubt[held] = unknown[:, None, None] * signal
    kernel_error = members.typical_log_error(units.from_even(by_kernel), rows)
    advantage = kernel_error - members.typical_log_error(dynamics, rows)
    return Unseen(dynamics, dynamics_doubt, by_kernel, kernel_doubt, advantage)


def dynamics_share(members: Ensemble, kernel: KernelPath, unseen: Unseen, known: Inputs) -> Tensor:
    """The (output,) weight of the dynamics in a prediction.

    Probes undersell dynamics that need nearly all of a small design, so there is a second opinion: the kernel
    path's doubt against the members' disagreement, halfway between `known` scenarios.
    """
    rest = (part if part is None else _halfway(part) for part in (known.covariates, known.initial_state))
    between = Inputs(_halfway(known.features), *rest)
    paths = members.units.even(members.paths(members.embed(between), members.predicting))
    disagreement = 2 * paths.std(0).mean(1)
    unknown = kernel.unknown_share(members.kernel_points(between))[:, None, None]
    kernel_doubt = (unknown * kernel.signal.view_as(paths[0, 0]).to(paths)).sqrt().mean(1)
    second_opinion = ((kernel_doubt + 1e-6) / (disagreement + 1e-6)).log().mean(0)
    return torch.sigmoid(2 * (unseen.advantage + ENSEMBLE_CREDIT + second_opinion))


def _halfway(rows: Tensor) -> Tensor:
    return (rows + rows.roll(1, 0)) / 2

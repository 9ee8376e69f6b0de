"""Tempered sequential Monte Carlo over global parameters and each region's local ones.

Particles are (particle, region, parameter) probits of the prior's quantiles, so the prior is standard normal and
no proposal leaves the bounds. They live on islands that are resampled separately, and whose agreement at the
end is the test of convergence. Unit coordinates here are those quantiles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from inp_lightning.calibration.inference.transport import Transport
from inp_lightning.errors import UserError

ISLANDS = 4
LEAST_PARTICLES = 400
ROUGH_PARTICLES = 200
KEPT_SHARE = 0.5  # effective particles after each step of temperature
MOST_TEMPERATURES = 80
TARGET_ACCEPTANCE = 0.3
PROPOSAL_DEGREES = 8
# Moves go on until particles are this little correlated with where they began, or for this many sweeps.
PASSING_MOVES = (0.6, 8)
FINAL_MOVES = (0.15, 60)
LARGEST_R_HAT = 1.05
MOST_REDRAWS = 5000
LOCAL_REDRAWS = 20

LogLikelihood = Callable[[np.ndarray], np.ndarray]
"""Maps (particle, region, parameter) unit coordinates to (particle, region)."""


@dataclass(frozen=True)
class Convergence:
    """`r_hat` compares the islands, and `memory` is the correlation with the last resampled particles.

    Both are the worst over parameters and regions.
    """

    r_hat: float
    memory: float
    temperatures: int
    evaluations: int
    acceptance: float

    @property
    def converged(self) -> bool:
        return self.r_hat < LARGEST_R_HAT and self.memory < PASSING_MOVES[0]


def sample_posterior(
    log_likelihood: LogLikelihood,
    regions: int,
    is_local: Sequence[bool],
    draws: int,
    seed: int,
    allows: Callable[[np.ndarray], np.ndarray] | None = None,
    rough: bool = False,
) -> tuple[np.ndarray, Convergence]:
    """Draws (draw, region, parameter) in unit coordinates, under a prior that is uniform where `allows` holds.

    `allows` maps (particle, region, parameter) unit coordinates to (particle, region). The draws take the islands
    in turn. A `rough` sample has fewer particles, and no long mixing at the end.
    """
    count = ISLANDS * -(-max(draws, ROUGH_PARTICLES if rough else LEAST_PARTICLES) // ISLANDS)
    swarm = _Swarm(log_likelihood, count, regions, np.array(is_local) & (regions > 1), seed, allows)
    temperatures = 0
    while swarm.power < 1:
        temperatures += 1
        swarm.cool(at_once=temperatures == MOST_TEMPERATURES)
        memory = swarm.move(*(PASSING_MOVES if swarm.power < 1 or rough else FINAL_MOVES))
    convergence = Convergence(
        _r_hat(swarm.points), memory, temperatures, swarm.evaluations, float(np.mean(swarm.acceptances))
    )
    order = swarm.random.permuted(np.arange(count).reshape(ISLANDS, -1), axis=1).T.ravel()
    return ndtr(swarm.points[order[:draws]]), convergence


class _Swarm:
    def __init__(
        self,
        log_likelihood: LogLikelihood,
        count: int,
        regions: int,
        is_local: np.ndarray,
        seed: int,
        allows: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self.allows = allows
        self.log_likelihood, self.random = log_likelihood, np.random.default_rng(seed)
        self.local, self.shared = np.flatnonzero(is_local).tolist(), np.flatnonzero(~is_local).tolist()
        self.points = self.random.normal(size=(count, regions, len(is_local)))
        self.points[:, :, self.shared] = self.points[:, :1, self.shared]
        if allows:
            self._start_inside(allows)
        self.power, self.evaluations = 0.0, 0
        self.acceptances: list[float] = []
        self.shared_step, self.local_steps = np.ones(1), np.ones(regions)
        self.logs = self._evaluate(self.points)

    def _start_inside(self, allows: Callable[[np.ndarray], np.ndarray]) -> None:
        """Redraw what is not allowed: a region's local parameters a few times, and then the whole particle."""
        rows = np.arange(len(self.points))
        for attempt in range(1, MOST_REDRAWS):
            is_out = ~allows(ndtr(self.points[rows]))
            rows, is_out = rows[is_out.any(1)], is_out[is_out.any(1)]
            if not len(rows):
                return
            fresh = self.random.normal(size=self.points[rows].shape)
            if self.local and attempt % LOCAL_REDRAWS:
                fresh[..., self.shared] = self.points[rows][..., self.shared]
                fresh = np.where(is_out[..., None], fresh, self.points[rows])
            fresh[..., self.shared] = fresh[:, :1, self.shared]
            self.points[rows] = fresh
        inside = np.setdiff1d(np.arange(len(self.points)), rows)
        if len(inside) < len(rows):
            raise UserError(
                "Hardly any parameter values are left by the prior, the constraints and the scenarios that "
                "failed. Widen the prior, or train again on ranges in which the simulator runs."
            )
        self.points[rows] = self.points[self.random.choice(inside, len(rows))]

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        self.evaluations += points.shape[0] * points.shape[1]
        return self.log_likelihood(ndtr(points))

    def cool(self, at_once: bool) -> None:
        """Raise the likelihood's power as far as the particles bear, and resample each island."""
        logs = self.logs.sum(1).reshape(ISLANDS, -1)

        def surplus(log_rise: float) -> float:
            weights = softmax(np.exp(log_rise) * logs, axis=1)
            return float(np.mean(1 / np.square(weights).sum(1))) / logs.shape[1] - KEPT_SHARE

        rise = 1 - self.power
        if at_once or surplus(np.log(rise)) >= 0:
            self.power = 1.0
        else:
            rise = np.exp(brentq(surplus, -200, np.log(rise), xtol=1e-2))
            self.power += rise
        size, chosen = logs.shape[1], []
        for island, weights in enumerate(softmax(rise * logs, axis=1)):
            marks = (np.arange(size) + self.random.random()) / size
            chosen.extend(island * size + np.searchsorted(weights.cumsum()[:-1], marks))
        self.points, self.logs = self.points[chosen], self.logs[chosen]

    def move(self, enough: float, most_sweeps: int) -> float:
        """Metropolis sweeps at the present power. Returns the correlation left with the starting points."""
        start = self.points.copy()
        for sweep in range(most_sweeps):
            if sweep % 4 == 0:
                shared = Transport(self.points[:, 0], self.shared)
                local = [Transport(region, self.local, self.shared) for region in self.points.swapaxes(0, 1)]
            if self.shared:
                self._move_shared(shared, local)
            if self.local:
                self._move_local(local)
            correlations = (_standardised(start) * _standardised(self.points)).mean(0)
            # Averaged over regions, since the largest of many noisy correlations never gets small.
            if correlations.mean(0).max() < enough:
                break
        return float(correlations.max())

    def _move_shared(self, shared: Transport, local: list[Transport]) -> None:
        """Move the global parameters. Local ones follow, keeping their coordinates in each region's transport."""
        proposed = self.points.copy()
        straight, log_ratio = self._propose(shared.straighten(self.points[:, 0]), self.shared_step[0])
        shared.bend(straight, proposed[:, 0])
        proposed[:, :, self.shared] = proposed[:, :1, self.shared]
        for region, transport in enumerate(local):
            transport.bend(transport.straighten(self.points[:, region]), proposed[:, region])
        prior_gain = (self.points[:, 0, self.shared] ** 2 - proposed[:, 0, self.shared] ** 2).sum(1) / 2
        logs, gains = self._gains(proposed)
        self.shared_step *= self._accept(proposed, logs, (gains.sum(1) + prior_gain + log_ratio)[:, None])
        self.shared_step = self.shared_step.clip(max=1.5)

    def _move_local(self, local: list[Transport]) -> None:
        """Given the global parameters the regions are independent, so each accepts on its own."""
        proposed, log_ratios = self.points.copy(), np.empty_like(self.logs)
        for region, transport in enumerate(local):
            straight, log_ratios[:, region] = self._propose(
                transport.straighten(self.points[:, region]), self.local_steps[region]
            )
            transport.bend(straight, proposed[:, region])
        logs, gains = self._gains(proposed)
        self.local_steps = (self.local_steps * self._accept(proposed, logs, gains + log_ratios)).clip(max=1.5)

    def _gains(self, proposed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each region's new log likelihood, and its gain in tempered likelihood times local prior."""
        logs = self._evaluate(proposed)
        prior_gain = (self.points[..., self.local] ** 2 - proposed[..., self.local] ** 2).sum(-1) / 2
        gains = self.power * (logs - self.logs) + prior_gain
        return logs, np.where(self.allows(ndtr(proposed)), gains, -np.inf) if self.allows else gains

    def _accept(self, proposed: np.ndarray, logs: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
        """Returns the factor by which each block's step should change."""
        accepted = -self.random.exponential(size=log_ratio.shape) < log_ratio
        self.points = np.where(accepted[..., None], proposed, self.points)
        self.logs = np.where(accepted, logs, self.logs)
        self.acceptances.append(accepted.mean())
        return np.exp(2 * (accepted.mean(0) - TARGET_ACCEPTANCE))

    def _propose(self, straight: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """A Crank-Nicolson step that leaves a Student t invariant, with the log ratio that corrects for that.

        A step of 1 is an independent draw, and a small one is a random walk.
        """
        count, size = straight.shape
        steps = np.minimum(step * self.random.lognormal(0, 0.5, (count, 1)), 1)
        radius = PROPOSAL_DEGREES + np.square(straight).sum(1)
        widths = np.sqrt(radius / self.random.chisquare(PROPOSAL_DEGREES + size, count))[:, None]
        moved = np.sqrt(1 - steps**2) * straight + steps * widths * self.random.normal(size=straight.shape)
        growth = (PROPOSAL_DEGREES + np.square(moved).sum(1)) / radius
        return moved, (PROPOSAL_DEGREES + size) / 2 * np.log(growth)


def _standardised(points: np.ndarray) -> np.ndarray:
    return (points - points.mean(0)) / (points.std(0) + 1e-12)


def _r_hat(points: np.ndarray) -> float:
    islands = points.reshape(ISLANDS, -1, *points.shape[1:])
    within, between = islands.var(1, ddof=1).mean(0), islands.mean(1).var(0, ddof=1)
    return float(np.sqrt(1 + between / (within + 1e-24)).max())

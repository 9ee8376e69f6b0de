"""The stack's epistemic error as a Gaussian field over the scenarios: a latent that all components share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, normalize

from inp_lightning.surrogates.field_gain import GaussianFieldGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.gain.field_prior import prior, prior_variance, relevance
from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.stack.uncertainty.predictive import Blend, Predictive

PROFILE_SHARE = 0.8
NOISE_SHARE = 0.5  # of a day's noise variance, which does not average out over a run
FIRST_UNIT, UNIT_STEPS = 0.1, 3
REFERENCE_SCENARIOS, MOST_KNOWN = 512, 1500
MOST_DAYS, MOST_OUTPUTS = 48, 8
VALUES_PER_PASS = 100_000
JITTER = 1e-6


class Outlook(NamedTuple):
    """What the stack expects of some scenarios, in scaled units, thinned to (scenario, day, output)."""

    curves: Tensor
    noise: Tensor
    error: Tensor
    disagreement: Tensor


@dataclass(frozen=True)
class ErrorField:
    """Errors are alike where the relevant parameters are, and where the members disagree on the same days and
    outputs. The field is conditioned on the `known` scenarios (scenario, feature) and their `replicates`.
    """

    blend: Callable[[Inputs], Blend]
    predictive: Predictive
    known: Tensor
    replicates: Tensor
    groups: OutputGroups

    def gain(self, candidates: Inputs, replicates: int, is_weighted: bool) -> GaussianFieldGain:
        outlook, static = self._outlook(candidates), (2 * candidates.features - 1).double()
        # Each output counts by the error that ignoring the parameters would leave in it.
        blind = (outlook.curves - outlook.curves.median(0).values).abs().mean((0, 1)) + JITTER
        noise, error = ((each / blind).mean((1, 2)) + JITTER for each in (outlook.noise, outlook.error))
        profiles = normalize((outlook.disagreement / blind).flatten(1) + JITTER**2, dim=1)
        scale = relevance(static, (outlook.curves / blind).flatten(1))
        noise_ratio = NOISE_SHARE * (noise / error) ** 2

        rows = sample_rows(len(self.known), MOST_KNOWN, static.device)
        known, unit = self.known[rows].double() * scale, FIRST_UNIT
        # Noise is a share of the posterior's variance, which depends on it in turn.
        for _ in range(UNIT_STEPS):
            observed = (
                prior(known, known) + (noise_ratio.median() * unit / self.replicates[rows] + JITTER).diag()
            )
            root = torch.linalg.cholesky(observed)
            explained = torch.linalg.solve_triangular(root, prior(known, static * scale), upper=False).T
            variance = (prior_variance(static * scale) - explained.square().sum(1)).clamp(min=JITTER)
            unit = float(variance.mean())
        run_noise = noise_ratio * unit / replicates + JITTER
        sizes = [len(scale), len(known), profiles.shape[1]]
        points = torch.cat([static * scale, explained, profiles], dim=1)

        def posterior(first: Tensor, second: Tensor) -> Tensor:
            ours, theirs = first.split(sizes, dim=1), second.split(sizes, dim=1)
            likeness = 1 - PROFILE_SHARE + PROFILE_SHARE * ours[2] @ theirs[2].T
            return (prior(ours[0], theirs[0]) - ours[1] @ theirs[1].T) * likeness

        def locate(batch: Inputs) -> tuple[Tensor, Tensor]:
            """A scenario between the candidates takes the profile and the noise of the nearest."""
            places = (2 * batch.features - 1).double() * scale
            nearest = torch.cdist(places.detach(), static * scale).argmin(1)
            solved = torch.linalg.solve_triangular(root, prior(known, places), upper=False).T
            return torch.cat([places, solved, profiles[nearest]], dim=1), run_noise[nearest]

        # The slope of a run's absolute error against the field's variance.
        reference = sample_rows(len(points), REFERENCE_SCENARIOS, points.device)
        slopes = (error.square() / error.hypot(noise) / variance.sqrt())[reference]
        weights = slopes / (slopes @ variance[reference]) if is_weighted else None
        return GaussianFieldGain(points, variance, run_noise, posterior, points[reference], weights, locate)

    def _outlook(self, candidates: Inputs) -> Outlook:
        units, parts, start, size = self.predictive.units, [], 0, 16
        while start < len(candidates):
            blend = self.blend(candidates[start : start + size])
            deviations = *self.predictive.deviations(blend), blend.departures.square().sum(0).sqrt()
            whole = [
                units.from_stabilised(blend.curves),
                *(units.slope(blend.curves) * each for each in deviations),
            ]
            if self.groups.has_places:
                whole = [self.groups.means(each * self.groups.relative(units.size)) for each in whole]
            days, outputs = blend.curves.shape[1:]
            parts.append(
                adaptive_avg_pool2d(
                    torch.stack(whole), (min(days, MOST_DAYS), min(self.groups.count, MOST_OUTPUTS))
                )
            )
            start, size = start + size, max(VALUES_PER_PASS // (days * outputs), 1)
        return Outlook(*torch.cat(parts, dim=1).double())

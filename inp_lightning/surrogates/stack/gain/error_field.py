"""The stack's epistemic error as a Gaussian field over the scenarios: a latent that all components share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, normalize

from inp_lightning.surrogates.field_gain import GaussianFieldGain
from inp_lightning.surrogates.gain import BatchGain, WeightedGain
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.folds import sample_rows
from inp_lightning.surrogates.stack.gain.field_prior import prior, prior_variance, relevance
from inp_lightning.surrogates.stack.gain.periods import history_features, periods_of
from inp_lightning.surrogates.stack.groups import OutputGroups
from inp_lightning.surrogates.stack.uncertainty.predictive import Blend, Predictive

PROFILE_SHARE = 0.8
NOISE_SHARE = 0.5  # of a day's noise variance, which does not average out over a run
FIRST_UNIT, UNIT_STEPS = 0.1, 3
REFERENCE_SCENARIOS, MOST_KNOWN = 512, 1500
MOST_DAYS, MOST_OUTPUTS = 48, 8
VALUES_PER_PASS = 100_000
MOST_FORESEEN_VALUES, FEWEST_FORESEEN = 3_000_000, 128
JITTER = 1e-6


class Outlook(NamedTuple):
    """What the stack expects of some scenarios, in scaled units, thinned to (scenario, day, output)."""

    curves: Tensor
    noise: Tensor
    error: Tensor
    disagreement: Tensor

    @property
    def blind(self) -> Tensor:
        """Each output counts by the error that ignoring the parameters would leave in it."""
        return (self.curves - self.curves.median(0).values).abs().mean((0, 1)) + JITTER


class Kinship(NamedTuple):
    """How each (source,) stands to the target, which comes first. Its runs show the target's field plus one of its
    own, of `discrepancy` times that variance, and miss by `roughness` times as much as the target's do.
    """

    discrepancy: Tensor
    roughness: Tensor


@dataclass(frozen=True)
class ErrorField:
    """Errors are alike where the relevant parameters are, and where the members disagree on the same days and
    outputs. The field is conditioned on the `known` scenarios and their `replicates`.
    """

    blend: Callable[[Inputs], Blend]
    predictive: Predictive
    known: Inputs
    replicates: Tensor
    groups: OutputGroups
    kinship: Kinship | None = None
    causal_view: Callable[[Inputs], Inputs] | None = None

    def gain(self, candidates: Inputs, replicates: int, is_weighted: bool) -> BatchGain:
        outlook, view = self._outlook(replace(candidates, source=None)), self.causal_view
        if view is None:
            return self._gain(
                candidates, replicates, is_weighted, outlook, lambda each: (2 * each.features - 1).double()
            )
        stakes = outlook.error.square() / (outlook.error.hypot(outlook.noise) + JITTER) / outlook.blind
        reference, periods, gains = view(candidates), periods_of(stakes.mean((0, 2)) + JITTER**2), []
        assert reference.timed is not None
        for period in periods:
            features = history_features(
                reference, math.ceil(period.stop / stakes.shape[1] * reference.timed.shape[1])
            )
            part = Outlook(*(each[:, period] for each in outlook))
            gain = self._gain(
                candidates,
                replicates,
                is_weighted,
                part,
                lambda each, of=features: of(view(replace(each, source=None))),
            )
            gains.append((1 / len(periods), gain))
        return WeightedGain(gains)

    def _gain(
        self,
        candidates: Inputs,
        replicates: int,
        is_weighted: bool,
        outlook: Outlook,
        static_of: Callable[..., Tensor],
    ) -> GaussianFieldGain:
        static, blind = static_of(candidates), outlook.blind
        noise, error = ((each / blind).mean((1, 2)) + JITTER for each in (outlook.noise, outlook.error))
        profiles = normalize((outlook.disagreement / blind).flatten(1) + JITTER**2, dim=1)
        scale = relevance(static, (outlook.curves / blind).flatten(1))
        places, noise_ratio = _placed(static * scale, candidates), (noise / error) ** 2

        rows = self._known_rows()
        known, unit = _placed(static_of(self.known[rows]) * scale, self.known[rows]), FIRST_UNIT
        # Noise is a share of the posterior's variance, which depends on it in turn.
        known_noise = self._noise(noise_ratio.median(), known) / self.replicates[rows]
        is_target = places[:, -1] == 0
        for _ in range(UNIT_STEPS):
            root = torch.linalg.cholesky(self._prior(known, known) + (known_noise * unit + JITTER).diag())
            explained = torch.linalg.solve_triangular(root, self._prior(known, places), upper=False).T
            variance = (self._variance(places) - explained.square().sum(1)).clamp(min=JITTER)
            unit = float(variance[is_target].mean())
        run_noise = self._noise(noise_ratio, places) * unit / replicates + JITTER
        sizes = [places.shape[1], len(known), profiles.shape[1]]
        points = torch.cat([places, explained, profiles], dim=1)

        def posterior(first: Tensor, second: Tensor) -> Tensor:
            ours, theirs = first.split(sizes, dim=1), second.split(sizes, dim=1)
            likeness = 1 - PROFILE_SHARE + PROFILE_SHARE * ours[2] @ theirs[2].T
            return (self._prior(ours[0], theirs[0]) - ours[1] @ theirs[1].T) * likeness

        def locate(batch: Inputs) -> tuple[Tensor, Tensor]:
            """A scenario between the candidates takes the profile and the noise of the nearest."""
            own = _placed(static_of(batch) * scale, batch)
            nearest = torch.cdist(own.detach(), places).argmin(1)
            solved = torch.linalg.solve_triangular(root, self._prior(known, own), upper=False).T
            return torch.cat([own, solved, profiles[nearest]], dim=1), run_noise[nearest]

        # The slope of a run's absolute error against the field's variance.
        reference = is_target.nonzero()[:, 0]
        reference = reference[sample_rows(len(reference), REFERENCE_SCENARIOS, points.device)]
        slopes = (error.square() / error.hypot(noise) / variance.sqrt())[reference]
        weights = slopes / (slopes @ variance[reference]) if is_weighted else None
        return GaussianFieldGain(points, variance, run_noise, posterior, points[reference], weights, locate)

    def _known_rows(self) -> Tensor:
        """The target's own scenarios come first, and are the last to be left out."""
        count, device = len(self.known), self.replicates.device
        own = count if self.known.source is None else int((self.known.source == 0).sum())
        others = own + sample_rows(count - own, max(MOST_KNOWN - own, 0), device)
        return torch.cat([sample_rows(own, MOST_KNOWN, device), others])

    def _prior(self, first: Tensor, second: Tensor) -> Tensor:
        shared = prior(first[:, :-1], second[:, :-1])
        if self.kinship is None:
            return shared
        is_alike = first[:, -1, None] == second[:, -1]
        return shared * (1 + self.kinship.discrepancy[first[:, -1, None].long()] * is_alike)

    def _variance(self, places: Tensor) -> Tensor:
        own = self.kinship.discrepancy[places[:, -1].long()] if self.kinship else 0
        return prior_variance(places[:, :-1]) * (1 + own)

    def _noise(self, ratio: Tensor, places: Tensor) -> Tensor:
        """Over the error's variance, given that `ratio` in the target. No source is taken to be quieter than it."""
        if self.kinship is not None:
            ratio = ratio.maximum(self.kinship.roughness[places[:, -1].long()] ** 2 * (ratio + 1) - 1)
        return NOISE_SHARE * ratio

    def _outlook(self, candidates: Inputs) -> Outlook:
        """Where runs are large, only some candidates are predicted, and each other takes the nearest one's outlook."""
        most = max(MOST_FORESEEN_VALUES // self.predictive.epistemic.shapes[0].numel(), FEWEST_FORESEEN)
        if (
            len(candidates) <= most
            or candidates.covariates is not None
            or candidates.initial_state is not None
        ):
            return self._predicted(candidates)
        some = candidates[sample_rows(len(candidates), most, candidates.features.device)]
        nearest = torch.cdist(candidates.features, some.features).argmin(1)
        return Outlook(*(each[nearest] for each in self._predicted(some)))

    def _predicted(self, candidates: Inputs) -> Outlook:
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


def _placed(static: Tensor, inputs: Inputs) -> Tensor:
    """The scaled parameters, and then the source."""
    return torch.column_stack(
        [static, static.new_zeros(len(static)) if inputs.source is None else inputs.source]
    )

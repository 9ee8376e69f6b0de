"""Forecasts with and without the simulator, weighed and widened by how each did from earlier origins."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import softmax

from inp_lightning.calibration.observation.discrepancy import Discrepancy, Filtered, LogSeries
from inp_lightning.calibration.outlook.reports import Reports, in_seasons, taken

MEMBERS = ("own_fit", "shared_fit", "other_years", "no_change")
CURVES = 1024  # scenarios of the prior, which are weighed exactly
MIXTURES = 2000  # draws from the flat prior over the members' weights
FREEDOM = 10  # of the errors' t distribution
MEAN_ERROR = 0.8647  # the mean size of such an error
NORMAL_MEAN_ERROR = 0.8
PRIOR_WEEKS = 4.0  # the weight of the filter's own spread, beside the errors seen
PRIOR_REGION_WEEKS = 10.0  # that of all regions' errors, beside a region's own
MEMORY_WEEKS = 8.0  # the half-life of an error's weight
LASTING_WEIGHT = 0.25  # what is left of it in the end
FIRST_WEEKS = 2.0  # of a season, whose forecasts rest on too little to be judged
MOST_CELLS = 4_000_000  # of (region, step, curve), in one pass


class Sizes(NamedTuple):
    """The discrepancies of the shared series from the simulator, of it from a flat curve, and of a region from it."""

    shared: Discrepancy
    trend: Discrepancy
    regional: Discrepancy | None


@dataclass(frozen=True, eq=False)
class Outlook:
    """Log reports are `mean + spread * error`, each (region, target).

    An error has (region, target, factor) loadings on standard normal factors that are `shared` by the regions or
    their `own`, and (region, target) ones on each report's `noise`.
    """

    mean: np.ndarray
    spread: np.ndarray
    shared: np.ndarray
    own: np.ndarray
    noise: np.ndarray
    weights: dict[str, float]
    sizes: Sizes

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(region, target, level)"""
        return self.mean[..., None] + self.spread[..., None] * scipy.stats.t.ppf(levels, FREEDOM)

    def paths(self, count: int, random: np.random.Generator, noisy: bool = True) -> np.ndarray:
        """(region, target, path). Regions' paths of the same number are one joint draw."""
        regions, targets, factors = self.own.shape
        errors = self.shared @ random.normal(size=(factors, count))
        errors += self.own @ random.normal(size=(regions, factors, count))
        errors += noisy * self.noise[..., None] * random.normal(size=(regions, targets, count))
        errors /= np.sqrt(random.chisquare(FREEDOM, count) / FREEDOM)
        return self.mean[..., None] + self.spread[..., None] * errors


def outlook(reports: Reports, curves: np.ndarray, targets: np.ndarray) -> Outlook:
    """Forecast the reports' steps `targets`, from the prior's (curve, step) means. Past its end, a curve is level."""
    weeks, steps = reports.step_days / 7, reports.seasons(curves.shape[1])
    origin = reports.values.shape[1] - 1 - reports.start
    leads = max(int(targets.max() - steps[-1, origin]), 1)
    steps = steps if len(steps) > 1 else steps[:, : origin + 1]
    curves = np.pad(curves.T.clip(0), ((0, leads), (0, 0)), mode="edge").astype(np.float32)
    sizes, members, shared, regional = _members(reports, curves, steps, leads)

    ahead = steps[..., None] + np.arange(leads + 1)
    outcomes = taken(reports.logs.values, ahead.reshape(len(steps), -1), np.nan).reshape(members.shape[:-1])
    ages = (steps[-1, origin] - steps) * weeks
    counted = weeks * (LASTING_WEIGHT + (1 - LASTING_WEIGHT) * 0.5 ** (ages.clip(0) / MEMORY_WEEKS))
    is_judged = np.isfinite(taken(reports.logs.values, steps, np.nan)).cumsum(2) * weeks > FIRST_WEEKS
    counted = (counted[:, None] * is_judged)[..., None] * ~np.isnan(outcomes)
    counted[..., 0] = 0
    errors = np.nan_to_num(outcomes[..., None] - members)

    def noise(mean: np.ndarray) -> np.ndarray:
        counting = np.minimum(reports.unit * np.exp(-mean), 1)
        return (sizes.regional or sizes.shared).report_variance(counting)

    variance = shared.variance + regional.variance
    weights = _weights(errors / np.sqrt(variance + noise(members.mean(-1)))[..., None], counted)
    mean = members @ weights
    disagreement = np.square(members - mean[..., None]) @ weights
    deviation = np.sqrt(variance + disagreement + noise(mean))
    widths = _widths(np.abs(errors @ weights) / deviation, counted)

    # A target that has been reported is in doubt only by its revisions. One that was skipped is as first estimated.
    steps_on = targets - steps[-1, origin]
    now = (-1, slice(None), origin + steps_on.clip(max=0), steps_on.clip(0))
    reported, revision = (
        taken(each, targets[None], np.nan)[0] for each in (reports.logs.values, reports.revisions)
    )
    is_reported = ~np.isnan(reported)
    common = _loadings(sizes.shared, (shared.variance + disagreement)[now].T, steps_on, weeks)
    own = _loadings(sizes.regional, regional.variance[now].T, steps_on, weeks)
    return Outlook(
        np.where(is_reported, reported, mean[now].T),
        np.where(is_reported, revision, deviation[now].T * widths[:, steps_on.clip(0)] / MEAN_ERROR),
        common / deviation[now].T[..., None],
        own / deviation[now].T[..., None],
        np.sqrt(noise(mean[now].T)) / deviation[now].T,
        dict(zip(MEMBERS, weights.tolist(), strict=True)),
        sizes,
    )


def _members(
    reports: Reports, curves: np.ndarray, steps: np.ndarray, leads: int
) -> tuple[Sizes, np.ndarray, Filtered, Filtered]:
    """The (season, region, origin, lead, member) means, and the shared series' and the offsets' own forecasts."""
    weeks, seasons = reports.step_days / 7, len(steps)
    flat = np.zeros((1, steps.shape[1] + leads, 1))

    def filtered(sizes: Discrepancy, series: LogSeries, logs: np.ndarray) -> Filtered:
        parts = sizes.filtered(series, logs, weeks, leads)
        return Filtered(*(each.reshape(seasons, -1, *each.shape[1:]) for each in parts))

    def log_curves(regions: slice) -> np.ndarray:
        return np.log(reports.scales[regions, None, None].astype(np.float32) * curves + reports.unit)

    size = max(MOST_CELLS // curves.size, 1)
    chunks = [slice(first, first + size) for first in range(0, len(reports.values), size)]
    shared_curves = sum(np.tensordot(reports.weights[each], log_curves(each), 1) for each in chunks)
    shared_curves = np.asarray(shared_curves, np.float32)[None]
    shared, offsets = in_seasons(reports.shared, steps), in_seasons(reports.offsets, steps)
    courses = np.array([reports.usual_course(first + np.arange(flat.shape[1])) for first in steps[:, 0]])
    courses += np.nanmean(shared.values - courses[:, : steps.shape[1]], axis=1, keepdims=True)
    sizes = Sizes(
        Discrepancy.learnt(shared, shared_curves, weeks),
        Discrepancy.learnt(shared, flat + np.nanmean(shared.values), weeks),
        Discrepancy.learnt(offsets, flat, weeks) if np.count_nonzero(reports.weights) > 1 else None,
    )

    fit = filtered(sizes.shared, shared, shared_curves)
    regional = Filtered(*np.zeros((2, seasons, len(reports.values), steps.shape[1], leads + 1)))
    if sizes.regional:
        regional = filtered(sizes.regional, offsets, flat)
    whole = sizes.shared.plus(sizes.regional) if sizes.regional else sizes.shared
    own = np.empty(regional.mean.shape)
    for chunk in chunks:
        logs = log_curves(chunk)
        for season, each in enumerate(steps):
            series = in_seasons(reports.logs.rows(chunk), each[None])
            own[season, chunk] = whole.filtered(series, logs, weeks, leads).mean
    common = (fit.mean, filtered(sizes.trend, shared, courses[..., None]).mean, fit.mean[..., :1])
    offset = regional.mean + reports.usual_offsets[:, None, None]
    return sizes, np.stack([own, *(each + offset for each in common)], axis=-1), fit, regional


def _weights(errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The members' posterior mean weights. Regions and leads err together, so a week counts as one observation."""
    rows = (errors * np.sqrt(counted)[..., None]).reshape(-1, len(MEMBERS))
    mixtures = np.random.default_rng(0).dirichlet(np.ones(len(MEMBERS)), MIXTURES)
    squares = ((mixtures @ (rows.T @ rows)) * mixtures).sum(1)
    weeks = counted.mean((1, 3)).sum()
    return softmax(-weeks / 2 * np.log(squares + 1e-300)) @ mixtures


def _widths(errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The (region, lead) mean size of standardised errors, shrunk to what the filter expects."""
    sums, weeks = (each.sum((0, 2)) for each in (errors * counted, counted))
    by_lead = (sums.mean(0) + PRIOR_WEEKS * NORMAL_MEAN_ERROR) / (weeks.mean(0) + PRIOR_WEEKS)
    by_region = ((sums / by_lead).mean(1) + PRIOR_REGION_WEEKS) / (weeks.mean(1) + PRIOR_REGION_WEEKS)
    return by_region[:, None] * by_lead


def _loadings(sizes: Discrepancy | None, variance: np.ndarray, leads: np.ndarray, weeks: float) -> np.ndarray:
    """(region, target, factor). What the coming changes leave of a `variance` is doubt of today, which lasts."""
    leads = leads.clip(0)
    coming = sizes.covariance_ahead(weeks, leads.max())[leads][:, leads] if sizes else 0 * np.eye(len(leads))
    values, vectors = np.linalg.eigh(coming)
    root = np.broadcast_to(vectors * np.sqrt(values.clip(0)), (len(variance), *coming.shape))
    return np.concatenate([root, np.sqrt((variance - coming.diagonal()).clip(0))[..., None]], axis=2)

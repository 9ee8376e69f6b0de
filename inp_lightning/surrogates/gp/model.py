"""The Gaussian process baseline: Matern processes on the principal components of transformed mean curves."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import UserError
from inp_lightning.surrogates.base import Schedule, Surrogate
from inp_lightning.surrogates.curves import CurveScale, scenario_means
from inp_lightning.surrogates.gp.gain import IntegratedVarianceGain, Located
from inp_lightning.surrogates.gp.kernel import BandKernel
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.summaries import ScenarioSummary

MOST_SCENARIOS = 3000
MOST_KEPT_REPLICATES = 32
# The components from each start to the next share one kernel. Each kernel needs its share of
# scenarios, and a larger share when it has many lengths to learn.
BAND_STARTS = (0, 1, 2, 3, 5, 9)
SCENARIOS_PER_BAND = 8


class GP(Surrogate):
    """Hyperparameters are refitted each round, at the mode of their posterior.

    A drawn run adds two things to the posterior mean. Epistemic error has the posterior's variance, and the
    shape and scale of the leave-one-out errors. Noise is a replicate's departure from its mean, at a similar
    scenario.
    """

    default_schedule = Schedule(
        epochs=1,
        steps_per_epoch=60,
        patience=1,
        batch_scenarios=256,
        learning_rate=0.2,
        final_rate_fraction=0.1,
    )
    gain_kind = "variance"

    points: Tensor  # (scenario, column)
    means: Tensor  # (scenario, day x output)
    basis: Tensor  # (component, day x output)
    band_scores: Tensor  # (band, scenario, component), zero outside a band's components
    band_size: Tensor  # (band,)
    run_noise: Tensor  # (band,) variance of one run's scores
    replicates: Tensor  # (scenario,)
    departures: Tensor  # (scenario, replicate, day x output)
    inverse_root: Tensor  # (band, scenario, scenario)
    coefficients: Tensor  # (band, scenario, component)
    misses: Tensor  # (scenario, day x output)

    def __init__(
        self, problem: Problem, schedule: Mapping[str, Any] | None = None, smoothness: float = 2.5
    ) -> None:
        super().__init__(problem, schedule, smoothness=smoothness)
        if smoothness not in (0.5, 1.5, 2.5):
            raise UserError(f"model.smoothness is {smoothness!r}. Choose 0.5, 1.5 or 2.5.")
        self.summary = ScenarioSummary(problem)
        self.scale = CurveScale(len(problem.days), len(problem.outputs))
        self.kernel = BandKernel(
            len(BAND_STARTS), self.summary.width, problem.space.feature_count, smoothness
        )

    def condition(self, runs: Runs) -> None:
        self._take(runs)
        self.end_round()

    def fit(self, runs: Runs) -> None:
        """A whole round without a Trainer, as far as `central_curves` needs. `end_round` does the rest."""
        self._take(runs)
        was_learning = self.kernel.log_trend.requires_grad
        optimizer = self.requires_grad_().configure_optimizers()
        with torch.enable_grad():
            for step in range(self.schedule.steps):
                optimizer.param_groups[0]["lr"] = self.schedule.rate_at(step)
                self.loss(
                    torch.randperm(len(runs), device=self.device)[: self.schedule.batch_scenarios]
                ).backward()
                self.on_before_optimizer_step(optimizer)
                optimizer.step()
                optimizer.zero_grad()
        self.requires_grad_(was_learning)
        with torch.no_grad():
            self.keep("coefficients", torch.cholesky_solve(self.band_scores, self._root(slice(None))))

    @torch.no_grad()
    def _take(self, runs: Runs) -> None:
        if len(runs) > MOST_SCENARIOS:
            raise UserError(
                f"model=gp takes up to {MOST_SCENARIOS} scenarios, not {len(runs)}. Use model=np."
            )
        inputs = self.inputs(runs.scenarios)
        outputs = torch.tensor(runs.outputs, dtype=torch.float64, device=self.device)
        self.summary.fit(inputs)
        self.keep("points", self.summary(inputs))
        self.scale.fit(outputs, inputs.initial_state, self.points)
        curves = self.scale.encode(outputs, inputs.initial_state)
        self.keep("means", scenario_means(curves).flatten(1))
        self._keep_departures(curves.flatten(2))
        self._keep_bands()
        self.kernel.reset()

    def _keep_departures(self, curves: Tensor) -> None:
        counts = curves.isfinite().sum(1, keepdim=True)
        departures = (curves - self.means[:, None]) * (counts / (counts - 1).clamp(min=1)).sqrt()
        is_absent = curves.isnan().all(-1)
        replicates = (~is_absent).sum(1).clamp(min=1)
        # Absent replicates are filled with present ones, so that any slot can be drawn.
        slots = torch.arange(min(curves.shape[1], MOST_KEPT_REPLICATES), device=self.device)
        present = is_absent.int().argsort(dim=1, stable=True).gather(1, slots % replicates[:, None])
        self.keep("departures", departures.take_along_dim(present[..., None], dim=1).nan_to_num().float())
        self.keep("replicates", replicates)

    def _keep_bands(self) -> None:
        basis = torch.linalg.svd(self.means, full_matrices=False).Vh
        affordable = len(self.means) // max(SCENARIOS_PER_BAND, 2 * self.summary.width)
        starts = torch.tensor(BAND_STARTS[: max(affordable, 1)])
        band_of = torch.bucketize(torch.arange(len(basis)), starts, right=True) - 1
        in_band = nn.functional.one_hot(band_of, len(BAND_STARTS)).T.to(basis)
        scores = self.means @ basis.T
        size = (in_band @ scores.square().mean(0)).sqrt()
        to_band = in_band / size.clamp(min=1e-9)[:, None]
        noise = (self.departures.double() @ basis.T).square().mean(1).sum(0)
        self.keep("basis", basis)
        self.keep("band_size", size)
        self.keep("band_scores", scores * to_band[:, None])
        self.keep("run_noise", to_band.square() @ noise / (self.replicates > 1).sum().clamp(min=1))

    def _root(self, rows: Tensor | slice) -> Tensor:
        noise = self.kernel.nugget[:, None] + self.run_noise[:, None] / self.replicates[rows]
        points = self.points[rows]
        return torch.linalg.cholesky(self.kernel(points, points) + noise.diag_embed())

    def loss(self, scenario_indices: Tensor) -> Tensor:
        """A band counts as the effective number of its components, each weighted by its variance."""
        rows = scenario_indices.unique()
        root, scores = self._root(rows), self.band_scores[:, rows]
        misfit = torch.linalg.solve_triangular(root, scores, upper=False).square().sum((1, 2)) / 2
        complexity = root.diagonal(dim1=1, dim2=2).log().sum(1)
        concentration = self.band_scores.square().mean(1).square().sum(1)
        copies = torch.where(concentration > 0.5 / len(self.basis), 1 / concentration, 0.0)
        return (copies @ (misfit + complexity) - self.kernel.log_prior()) / len(rows)

    @torch.no_grad()
    def end_round(self) -> None:
        root = self._root(slice(None))
        identity = torch.eye(len(self.points)).to(root)
        self.keep("inverse_root", torch.linalg.solve_triangular(root, identity, upper=False))
        self.keep("coefficients", torch.cholesky_solve(self.band_scores, root))
        left_out_variance = 1 / self.inverse_root.square().sum(1)
        misses = self._to_curves(self.coefficients * left_out_variance[..., None])
        expected = (self.band_size.square() @ left_out_variance * len(misses)).sqrt()
        self.keep("misses", misses / expected.clamp(min=1e-30)[:, None])

    def validation_error(self, runs: Runs) -> float:
        self.end_round()
        return super().validation_error(runs)

    def _to_curves(self, band_scores: Tensor) -> Tensor:
        return torch.einsum("b,bsc->sc", self.band_size, band_scores) @ self.basis

    def _locate(self, inputs: Inputs) -> Located:
        points = self.summary(inputs)
        return Located(points, self.kernel(points, self.points) @ self.inverse_root.mT)

    def _posterior(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """Mean curves, their epistemic deviation, and each conditioned scenario's share in their noise."""
        points = self.summary(inputs)
        covariance = self.kernel(points, self.points)
        explained = (covariance @ self.inverse_root.mT).square().sum(-1)
        variance = (self.kernel.variance(points) - explained).clamp(min=0) + self.kernel.nugget[:, None]
        epistemic = (self.band_size.square() @ variance + 1e-30).sqrt()
        mean = self._to_curves(covariance @ self.coefficients)
        # Scenarios are alike when their mean curves are, whichever parameters brought that about.
        gaps = mean.square().sum(1, keepdim=True) - 2 * mean @ self.means.T + self.means.square().sum(1)
        closeness = -2 * (gaps.clamp(min=0) + 1e-9).log() - 100 * (self.replicates < 2)
        return mean, epistemic[:, None], closeness.softmax(1)

    def _noise_variance(self, shares: Tensor) -> Tensor:
        return shares @ self.departures.square().mean(1).double()

    def _draw_means(self, mean: Tensor, epistemic: Tensor, count: int) -> Tensor:
        mixing = torch.randn(len(mean), count, len(self.misses), device=self.device)
        return mean[:, None] + epistemic[:, None] * (mixing @ self.misses.float())

    def _decode(self, curves: Tensor, inputs: Inputs) -> Tensor:
        return self.scale.decode(curves.unflatten(-1, self.scale.centre.shape), inputs.initial_state).float()

    def _moments(self, mean: Tensor, variance: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Mean and deviation in the simulator's units, by two-point quadrature: an exact mean for squares."""
        deviation = (variance + 1e-30).sqrt()[:, None]
        above, below = self._decode(mean + deviation, inputs), self._decode(mean - deviation, inputs)
        return (above + below) / 2, (above - below) / 2

    def central_curves(self, inputs: Inputs) -> Tensor:
        """The posterior mean on the transformed scale, decoded: about the median of a run."""
        mean = self._to_curves(self.kernel(self.summary(inputs), self.points) @ self.coefficients)
        return self._decode(mean[:, None], inputs)[:, 0]

    def plausible_curves(self, inputs: Inputs, count: int) -> Tensor:
        """(scenario, count, day, output) posterior draws in opposite pairs, mixed alike at every scenario."""
        mean, epistemic, _ = self._posterior(inputs)
        mixing = torch.randn(count // 2, len(self.misses), generator=torch.Generator().manual_seed(0))
        moves = epistemic[:, None] * (torch.cat([mixing, -mixing]).to(self.misses) @ self.misses)
        return self._decode(mean[:, None] + moves, inputs)

    def mean_curves(self, inputs: Inputs) -> Tensor:
        mean, epistemic, shares = self._posterior(inputs)
        variance = epistemic.square() * self.misses.square().sum(0) + self._noise_variance(shares)
        return self._moments(mean[:, None], variance, inputs)[0][:, 0]

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        mean, epistemic, shares = self._posterior(inputs)
        scenario = torch.multinomial(shares, count, replacement=True)
        noise = self.departures[scenario, torch.randint_like(scenario, self.departures.shape[1])]
        return self._decode(self._draw_means(mean, epistemic, count) + noise, inputs)

    def draw_given_latent(self, inputs: Inputs, count: int) -> tuple[Tensor, Tensor]:
        mean, epistemic, shares = self._posterior(inputs)
        return self._moments(self._draw_means(mean, epistemic, count), self._noise_variance(shares), inputs)

    def gain(self, candidates: Inputs, replicates: int) -> IntegratedVarianceGain:
        noise = self.kernel.nugget + self.run_noise / replicates
        weights = self.band_size.square() + 1e-12  # with nothing learnt yet, the prior still fills the space
        return IntegratedVarianceGain(candidates, self._locate, self.kernel, noise, weights)

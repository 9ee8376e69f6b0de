"""The sequential neural likelihood baseline (Papamakarios et al. 2019): a conditional flow over runs."""

from collections.abc import Mapping
from typing import Any

import torch
import zuko
from torch import Tensor, nn

from inp_lightning.data.runs import Problem, Runs
from inp_lightning.errors import notify
from inp_lightning.surrogates.base import Schedule, Surrogate, require_positive
from inp_lightning.surrogates.curves import CurveScale, scenario_means
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.summaries import ScenarioSummary

RUNS_PER_STEP = 128
MOST_KEPT_RUNS = 512
QUADRATURE_PAIRS = 8
# In units of a component's width. It gives a density to runs that repeat exactly.
SMOOTHING = 0.1
FLOW_WEIGHT = 1e-3
OLD_ZUKO_NAMES = {"flow.base._0": "flow.base.loc", "flow.base._1": "flow.base.scale"}


class SNL(Surrogate):
    """A masked autoregressive flow gives the density of a run's leading principal components.

    It is centred by a regression network, since a flow alone interpolates poorly between a few scenarios.
    The components change as runs arrive, so each round trains from the same initial weights.
    """

    default_schedule = Schedule(
        epochs=3,
        steps_per_epoch=120,
        patience=3,
        batch_scenarios=128,
        learning_rate=0.015,
        final_rate_fraction=0.02,
    )

    points: Tensor  # (scenario, column)
    basis: Tensor  # (component, day x output)
    scores: Tensor  # (scenario, replicate, component)
    is_present: Tensor  # (scenario, replicate)
    score_size: Tensor  # ()
    score_width: Tensor  # (component,)
    remainders: Tensor  # (run, day x output): what the components leave of some runs
    quadrature: Tensor  # (point, component)
    initial_weights: Tensor

    def __init__(
        self,
        problem: Problem,
        schedule: Mapping[str, Any] | None = None,
        components: int = 16,
        width: int = 64,
        transforms: int = 2,
    ) -> None:
        sizes = {"components": components, "width": width, "transforms": transforms}
        super().__init__(problem, schedule, **sizes)
        require_positive("", **sizes)
        self.summary = ScenarioSummary(problem)
        self.scale = CurveScale(len(problem.days), len(problem.outputs))
        columns, self.components = self.summary.width, min(components, self.scale.centre.numel())
        self.centre = zuko.nn.MLP(columns, self.components, (width, width), activation=nn.SiLU)
        self.flow = zuko.flows.MAF(
            self.components, columns, transforms, hidden_features=(width,), activation=nn.Tanh, passes=2
        )
        half = torch.randn(QUADRATURE_PAIRS, self.components)
        self.keep("quadrature", torch.cat([half, -half]) / half.square().mean(0).sqrt())
        self.keep("initial_weights", nn.utils.parameters_to_vector(self.parameters()))

    def restore(self, state: Mapping[str, Tensor]) -> None:
        if OLD_ZUKO_NAMES.keys() & state.keys():
            message = "This snl was saved with zuko before 1.6, so its predictions may now differ slightly."
            notify(message)
        super().restore({OLD_ZUKO_NAMES.get(key, key): value for key, value in state.items()})

    @torch.no_grad()
    def condition(self, runs: Runs) -> None:
        inputs = self.inputs(runs.scenarios)
        outputs = torch.tensor(runs.outputs, dtype=torch.float64, device=self.device)
        self.summary.fit(inputs)
        self.scale.fit(outputs, inputs.initial_state, self.summary(inputs))
        curves = self.scale.encode(outputs, inputs.initial_state)
        self.keep("points", self._context(inputs))
        self.keep("is_present", curves.isfinite().flatten(2).any(2))
        means = scenario_means(curves)[:, None]
        self._keep_components(torch.where(curves.isnan(), means, curves).flatten(2).float())
        sizes = [weight.numel() for weight in self.parameters()]
        for weight, initial in zip(self.parameters(), self.initial_weights.split(sizes), strict=True):
            weight.copy_(initial.view_as(weight))

    def _keep_components(self, curves: Tensor) -> None:
        present = curves[self.is_present]
        some = present[:: -(-len(present) // MOST_KEPT_RUNS)]
        basis = torch.linalg.svd(some, full_matrices=False).Vh[: self.components]
        basis = nn.functional.pad(basis, (0, 0, 0, self.components - len(basis)))
        scores = curves @ basis.T
        spread = scores.square().mean((0, 1)).sqrt()
        noise = scores.var(1, correction=0).mean(0).sqrt()
        self.keep("basis", basis)
        self.keep("scores", scores)
        self.keep("score_size", spread.norm() + 1e-9)
        self.keep("score_width", noise + 0.05 * spread + 1e-4 * self.score_size)
        self.keep("remainders", some - some @ basis.T @ basis)

    def _context(self, inputs: Inputs) -> Tensor:
        return (self.summary(inputs) * min(3.0, 6 / self.summary.width**0.5)).float()

    def loss(self, scenario_indices: Tensor) -> Tensor:
        points, present = self.points[scenario_indices], self.is_present[scenario_indices].float()
        scores = self.scores[scenario_indices]
        errors = scores / self.score_size - self.centre(points)[:, None]
        regression = (errors.square().sum(-1) * present).sum() / present.sum()
        chosen = torch.multinomial(present.flatten(), RUNS_PER_STEP, replacement=True)
        residuals = errors.detach().flatten(0, 1)[chosen] * self.score_size / self.score_width
        residuals = residuals + SMOOTHING * torch.randn_like(residuals)
        likelihood = self.flow(points[chosen // present.shape[1]]).log_prob(residuals)
        # The two terms train separate weights. The factor only keeps clipping from stalling the regression.
        return regression - FLOW_WEIGHT * likelihood.mean() / self.components

    def _runs(self, inputs: Inputs, normals: Tensor, remainders: Tensor | float) -> Tensor:
        context = self._context(inputs)[:, None]
        residuals = self.flow(context.expand(-1, normals.shape[1], -1)).transform.inv(normals)
        curves = (self.centre(context) * self.score_size + residuals * self.score_width) @ self.basis
        shaped = (curves + remainders).unflatten(-1, self.scale.centre.shape)
        return self.scale.decode(shaped, inputs.initial_state).float()

    def mean_curves(self, inputs: Inputs) -> Tensor:
        return self._runs(inputs, self.quadrature.expand(len(inputs), -1, -1), 0.0).mean(1)

    def draw_runs(self, inputs: Inputs, count: int) -> Tensor:
        normals = torch.randn(len(inputs), count, self.components, device=self.device)
        chosen = torch.randint(len(self.remainders), (len(inputs), count), device=self.device)
        return self._runs(inputs, normals, self.remainders[chosen])

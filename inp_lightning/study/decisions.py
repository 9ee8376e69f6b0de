"""The methods of `Study` that compare policies and choose one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from inp_lightning.data.courses import Courses
from inp_lightning.decisions.background import (
    Posterior,
    background_of,
    combined,
    of_one_region,
    posterior_draws,
    require_all,
    thinned,
)
from inp_lightning.decisions.comparison import COVARIATE_DRAWS, Comparison, check_size
from inp_lightning.decisions.goal import Controls, Goal
from inp_lightning.decisions.paired_runs import check_differences, shared_columns
from inp_lightning.decisions.plan import Plan, find_plan
from inp_lightning.decisions.trials import Judge
from inp_lightning.errors import UserError, notify
from inp_lightning.options import MOST_DRAWS, MOST_RUNS, require_flag, require_whole, with_options
from inp_lightning.reporting.labelled import LabelledPrediction
from inp_lightning.simulators.execution.options import RunnerOptions
from inp_lightning.simulators.given import RunnerKeywords
from inp_lightning.simulators.source import digest
from inp_lightning.study.scenarios import ScenarioMethods, WhatIf, check_range, notice_unused

NOTABLE_SHARE = 0.01


class DecisionMethods(ScenarioMethods):
    @with_options(RunnerOptions)
    def compare(
        self,
        policies: WhatIf,
        posterior: Posterior | None = None,
        draws: int = 400,
        seed: int = 0,
        *,
        region: str | None = None,
        inputs: Courses | None = None,
        runs: int = 0,
        output_dir: str | Path | None = None,
        **running: Unpack[RunnerKeywords],
    ) -> Comparison:
        """Each policy against the first, on the same posterior draws: `summary`, and `difference` by day.

        Without a `posterior`, the policies give every parameter. `inputs` are as for `predict`. A surrogate that was
        trained without inputs does not know when a policy starts, so a difference before then is its own error.

        Up to so many real `runs`, which share their seeds and are kept in `output_dir`, give the `check`.
        """
        require_whole("draws", draws, 2, MOST_DRAWS)
        require_whole("loop.runs", runs, 0, MOST_RUNS)
        space, given = self.surrogate.problem.space, self._read(policies, partial=True)
        check_size(self.surrogate.problem, len(given), draws)
        gaps, courses = np.isnan(given), None
        if inputs is not None:
            if runs:
                raise UserError(
                    "The simulator takes parameters and no course of inputs. Leave out inputs or loop.runs."
                )
            given, courses = self.with_inputs(given, inputs)
        if posterior is None:
            notice_unused(region)
            background = np.full((1, len(space)), np.nan)
        else:
            background = of_one_region(posterior_draws(posterior, space, region))
        require_all(space, ~np.isnan(given).any(0) | ~np.isnan(background).any(0), "Add it to the scenarios")
        if not self.surrogate.problem.is_static:
            background = thinned(background, COVARIATE_DRAWS)
        values = combined(given, thinned(background, draws))
        for parameter, columns in zip(space, values.T, strict=True):
            check_range(
                parameter,
                columns[np.abs(columns - np.mean(parameter.bounds)).argmax(0), np.arange(len(values))],
            )
        if len(rows := np.flatnonzero((shares := (~self._can_run(values)).mean(1)) > NOTABLE_SHARE)):
            notify(
                f"{len(rows)} of {len(values)} scenarios break a constraint, or lie where the simulator failed in "
                f"training, on some of the posterior's draws: the first is scenario {rows[0]}, on "
                f"{shares[rows[0]]:.0%} of them. Do not trust these predictions."
            )
        comparison = Comparison(
            self.surrogate, values, self.with_covariates, seed, None, courses, gaps & ~np.isnan(given)
        )
        if not runs:
            return comparison
        # Seeds derive from the parameters that the policies share, so each such set has its own store.
        shared = digest(shared_columns(comparison).tobytes())[:8]
        folder = Path(output_dir or self.folder / "difference-checks") / shared
        runner = self._runner("difference-checks", folder, seed, running)
        return replace(comparison, check=check_differences(comparison, runner, runs))

    def labelled(self, comparison: Comparison) -> LabelledPrediction:
        """A comparison's runs as a prediction. A parameter drawn from the posterior is labelled with its median."""
        medians = np.quantile(comparison.values, 0.5, axis=1, method="nearest")
        return LabelledPrediction(
            comparison.runs, self.surrogate.problem, np.where(comparison.stand_ins, np.nan, medians)
        )

    @with_options(RunnerOptions)
    def optimize(
        self,
        controls: Controls,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: Sequence[str] | str | None = None,
        chance: float = 0.9,
        posterior: Posterior | None = None,
        region: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        runs: int = 0,
        refine: bool | None = None,
        output_dir: str | Path | None = None,
        seed: int = 0,
        **running: Unpack[RunnerKeywords],
    ) -> Plan:
        """The best values of `controls`, such that a run meets all of `subject_to` with this `chance`.

        Args:
            controls: The parameters or schedules to choose, or a mapping from each to a narrower range.
            minimize: An expression such as "strength * length" or "sum(cases)", whose mean is the objective.
            maximize: In place of `minimize`.
            subject_to: Conditions such as "max(beds) <= 900".
            posterior: Gives the other parameters. If it has several regions, name one in `region`.
            fixed: Values for the other parameters, and in place of the posterior's.
            runs: Real runs to spend, which need the study's `simulator`. Three quarters go near the best policy,
                to retrain a copy of the surrogate and search again. The rest check the winner.
            refine: False spends all runs on the check. That is also the default where the study has lost its runs.
            output_dir: Gets best.csv and report.html, and any real runs.
            running: `workers` and the other keywords that say how to simulate, as for `fit`.
        """
        from inp_lightning.reporting.decisions.plan_page import write_plan

        require_whole("loop.runs", runs, 0, MOST_RUNS)
        require_flag("refine", False if refine is None else refine)
        require_whole("seed", seed, 0)
        problem = self.surrogate.problem
        goal = Goal.parse(problem, controls, minimize, maximize, subject_to, chance)
        if posterior is None:
            notice_unused(region)
        draws = (
            None if posterior is None else of_one_region(posterior_draws(posterior, problem.space, region))
        )
        background, setting = background_of(problem.space, goal.controls.names, draws, fixed)
        for parameter, column in zip(problem.space, background.T, strict=True):
            check_range(parameter, column)
        real = self._runner("policy-checks", output_dir, seed, running) if runs else None
        judge = Judge(self.surrogate, goal, background, self.with_covariates, self._can_run, seed)
        if refine is None:
            refine = bool(runs) and self.experience.runs is not None
        plan = find_plan(judge, setting, real, runs, self.experience if refine else None)
        if output_dir is not None:
            write_plan(plan, output_dir)
        return plan

"""Training from Python, with no Hydra. The `train` command comes through here too."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from inspect import signature
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from inp_lightning.acquisition.catalogue import build_acquisition, check_pair, default_acquisition
from inp_lightning.data.reading.options import Reading, ReadingOptions
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify
from inp_lightning.loop.allocation import Allocation, Budget
from inp_lightning.loop.asynchronous import AsynchronousCampaign
from inp_lightning.loop.campaign import Campaign
from inp_lightning.loop.candidates import Chooser, unseen
from inp_lightning.loop.checkpoint import LoopState, Recipe
from inp_lightning.loop.datamodule import data_module
from inp_lightning.loop.planning import BySettings, GivenRuns, Planner, check_sources
from inp_lightning.loop.plans import OfflinePlan, make_plan
from inp_lightning.loop.processes import build_trainer, quiet_lightning
from inp_lightning.loop.rounds import Observer
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.loop.training import check_estimates_error, check_model, train_rounds
from inp_lightning.nn.precision import single_precision
from inp_lightning.nn.threads import leaving_cores
from inp_lightning.options import given_for, refuse_unknown, require_whole, with_arguments_of, with_options
from inp_lightning.reporting.training.page import write_run_report
from inp_lightning.reporting.training.progress import Progress
from inp_lightning.reporting.training.record import RunRecorder
from inp_lightning.reporting.training.tracking import Tracker
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.options import RunnerOptions
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import Function
from inp_lightning.simulators.given import RunnerKeywords, as_simulator, name_of, simulator_options
from inp_lightning.simulators.sources.options import SourceKeywords, Sources
from inp_lightning.simulators.sources.others import OtherSources
from inp_lightning.study import Study
from inp_lightning.surrogates.catalogue import default_model

REPLICATES_UNUSED = (
    "Under loop.runs the loop decides each scenario's replicates, so simulator.replicates is not used for "
    "training. To fix their number, give loop.budget in place of loop.runs."
)


class FitKeywords(RunnerKeywords, ReadingOptions, SourceKeywords):
    pass


def print_lines(lines: list[str]) -> None:
    print(*lines, sep="\n", flush=True)


@with_options(RunnerOptions, Reading, Sources)
def fit(
    simulator: Simulator | Function | str,
    parameters: Mapping[str, Any] | ParameterSpace | None = None,
    *,
    output_dir: str | Path,
    constraints: Sequence[str] | None = None,
    runs: int | None = None,
    target: float | None = None,
    budget: int | None = None,
    replicates: int | None = None,
    offline: bool = False,
    design: np.ndarray | None = None,
    initial: int | None = None,
    batch_size: int | None = None,
    start: str = LoopSettings.start,
    candidates: int = LoopSettings.candidates,
    convergence: float | None = None,
    convergence_rounds: int = LoopSettings.convergence_rounds,
    asynchronous: bool = False,
    model: str | None = None,
    model_settings: Mapping[str, Any] | None = None,
    acquisition: str | None = None,
    acquisition_settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    name: str | None = None,
    trainer: Mapping[str, Any] | None = None,
    logger: Mapping[str, Any] | None = None,
    observers: Sequence[Observer] = (),
    **options: Unpack[FitKeywords],
) -> Study:
    """Learn a surrogate of a simulator. The same call resumes, and one with more `runs` extends the study.

    Args:
        simulator: A `Simulator`, or a function `run(parameters, seed)`, itself or as "file.py:name".
        parameters: A function's parameters, such as `{"beta": [1.1, 4.0]}`.
        constraints: Conditions between a function's parameters, such as `["home + work <= 1"]`.
        output_dir: The folder for the runs, the surrogate and the report.
        runs: A cap on the calls of the simulator, retries aside. The loop decides between new scenarios and
            replicates. A simulator's fixed validation and test sets do not count.
        target: Stop once the estimated error left is under this. It is 1 for a surrogate that ignores the
            parameters, and 0 for a perfect one.
        budget: The most scenarios. Without `runs`, each is simulated `replicates` times.
        replicates: A function's runs of each scenario under `budget`. The default is 5.
        offline: Choose nothing, and train on a whole table or pool, or on a Sobol design.
        design: Train offline on these (scenario, parameter) values, a run for each row.
        initial: The size of the first round: in runs under `runs`, and otherwise in scenarios.
        batch_size: The size of each later round, likewise.
        start: The first design: "space_filling", "random" or "block".
        candidates: The scenarios scored in a round.
        convergence: Stop once the error falls by less than this fraction in `convergence_rounds`.
        convergence_rounds: See `convergence`.
        asynchronous: Keep the workers busy, and never wait for a round's slowest run. It needs `runs`.
        model: The surrogate's name. The default suits the simulator's shape.
        model_settings: The model's own keys.
        acquisition: The name of the rule that chooses runs. The default is the model's best.
        acquisition_settings: The acquisition's own keys.
        seed: Decides the first design, the simulator's seeds and training.
        name: The simulator's label in reports.
        trainer: `accelerator`, `devices`, `num_nodes` and `precision`, as Lightning takes them, and
            `force_device`, which keeps even a small model on the GPU.
        logger: `project`, `entity`, `group`, `tags` and `mode`, to log to Weights & Biases.
        observers: Functions to call with each finished `Round`.

    The keywords of `RunnerOptions` say how simulations run, as `workers=8` does. Those of `Reading` describe a
    function's results, as `outputs=["cases"]` does. Those of `Sources` name other runs to learn from.
    """
    return _run(*_planned(locals() | options), Path(output_dir), trainer, logger, observers)


@with_arguments_of(fit)
def check(*arguments: Any, **keywords: Any) -> list[str]:
    """Describe how `fit` with these arguments would read the parameters, the time and runs, and the outputs.

    It costs at most one run. That is the first that `fit` would make, and `fit` finds it in `output_dir`.
    """
    runner, _, planner, _ = _planned(_as_for_fit(*arguments, **keywords) | {"retries": 0}, announce=None)
    with runner:
        others = OtherSources(runner)
        return [*runner.check(planner.first_row(runner)), *others.accounts(runner.provisional_problem)]


def fit_on(wanted: Allocation, simulator: Simulator, **keywords: Any) -> Study:
    """`fit` on a design whose rows may end in the index of their fidelity."""
    given = _as_for_fit(simulator, design=wanted.rows[:, : len(simulator.space)], **keywords)
    runner, recipe, _, settings = _planned(given)
    planner = GivenRuns(wanted, len(wanted), settings.runs)
    return _run(runner, recipe, planner, settings, Path(given["output_dir"]), None, None, ())


def _as_for_fit(*arguments: Any, **keywords: Any) -> dict[str, Any]:
    refuse_unknown(keywords, fit)
    call = signature(fit).bind(*arguments, **keywords)
    call.apply_defaults()
    return call.arguments


def _planned(
    given: Mapping[str, Any], announce: Callable[[list[str]], None] | None = print_lines
) -> tuple[Runner, Recipe, Planner, LoopSettings]:
    """What the arguments of `fit` ask for, all checked, and with nothing yet simulated."""
    seed, design, loop = given["seed"], given["design"], given_for(LoopSettings, given)
    require_whole("seed", seed, 0)
    if design is not None:
        loop |= {"runs": len(design) if loop["runs"] is None else loop["runs"], "offline": True}
    settings = LoopSettings(**loop)
    simulator = as_simulator(
        given["simulator"],
        given["parameters"],
        given["replicates"],
        given["constraints"],
        **simulator_options(given),
    )
    if simulator.makes_runs:
        settings.check_size()
    if settings.runs and given["replicates"] is not None:
        notify(REPLICATES_UNUSED)
    runner = Runner(
        simulator, given["output_dir"], seed, RunnerOptions(**given_for(RunnerOptions, given)), announce
    )
    model = given["model"] or default_model(bool(simulator.covariates))
    check_model(simulator, model, model_settings := dict(given["model_settings"] or {}))
    check_sources(simulator, model, settings)
    if settings.target:
        check_estimates_error(model)
    acquisition = given["acquisition"] or default_acquisition(model)
    if not settings.offline:
        check_pair(model, acquisition)
    selector = build_acquisition(acquisition, **(given["acquisition_settings"] or {}))
    replicates = 1 if settings.runs else simulator.replicates
    chooser = Chooser(selector, simulator, simulator.protocol().pool, settings.candidates, replicates, seed)
    planner: Planner = BySettings(chooser, settings)
    plan = make_plan(simulator.space, chooser, settings, runner.workers)
    if design is not None:
        wanted = Allocation.of(_checked_values(simulator.space, design))
        planner = GivenRuns(wanted, len(wanted), settings.runs, counts_past=given["runs"] is not None)
        plan = OfflinePlan(wanted, Budget(len(wanted), settings.runs))
    recipe = Recipe(
        simulator=given["name"] or name_of(simulator),
        model=model,
        model_settings=model_settings,
        acquisition="offline" if settings.offline else acquisition,
        batch_size=plan.batch_size,
        replicates=replicates,
        seed=seed,
        counts_runs=settings.runs is not None,
    )
    return runner, recipe, planner, settings


@with_options(RunnerOptions)
def extend(
    output_dir: str | Path,
    simulator: Simulator,
    values: np.ndarray,
    *,
    replicates: int | None = None,
    runs: int | None = None,
    trainer: Mapping[str, Any] | None = None,
    logger: Mapping[str, Any] | None = None,
    observers: Sequence[Observer] = (),
    **running: Unpack[RunnerKeywords],
) -> Study:
    """Simulate these (scenario, parameter) `values` too, and go on training the folder's surrogate.

    Each scenario ends with at least `replicates` runs, so the same call again simulates nothing. The default
    is the simulator's, or in a study that was given `runs`, one for each time that the scenario is listed.
    `runs` caps the study's calls in all. The other keywords are those of `fit`.
    """
    folder = Path(output_dir)
    state, settings = LoopState.load(folder), LoopSettings(offline=True, runs=runs)
    if state is None or not state.rounds_done:
        raise UserError(f"{output_dir} holds no trained run. Give the output_dir of a training run.")
    values = _checked_values(simulator.space, values)
    runner = Runner(simulator, folder, state.recipe.seed, RunnerOptions(**running))
    if replicates is None and state.recipe.counts_runs:
        wanted = Allocation.of(values)
    else:
        replicates = simulator.replicates if replicates is None else replicates
        require_whole("replicates", replicates, 1)
        wanted = Allocation.of(unseen(values), replicates)
    planner = GivenRuns(wanted, len(state.known | state.pending) + len(wanted), runs)
    return _run(runner, state.recipe, planner, settings, folder, trainer, logger, observers)


def _run(
    runner: Runner,
    recipe: Recipe,
    planner: Planner,
    settings: LoopSettings,
    folder: Path,
    trainer: Mapping[str, Any] | None,
    logger: Mapping[str, Any] | None,
    observers: Sequence[Observer],
) -> Study:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"output_dir is {folder}, which is a file. Give a folder.")
    refuse_unknown(trainer or {}, build_trainer)
    runner.checks_seed = not recipe.counts_runs  # the check costs a run

    def open_campaign() -> Campaign:
        data = data_module(resources.enter_context(runner))
        plan = planner.plan(runner, bool(data.others))
        kind = AsynchronousCampaign if settings.asynchronous and runner.simulator.makes_runs else Campaign
        campaign = kind(data, folder, plan, settings)
        tracker = resources.enter_context(Tracker(folder, recipe.labels, **logger)) if logger else None
        recorder = RunRecorder(folder, recipe.labels, tracker)
        progress = display.enter_context(Progress(plan.batch_size * recipe.replicates, recorder))
        campaign.observers, campaign.on_runs = [recorder, progress, *observers], progress.count
        data.status = progress.status
        return campaign

    busy = runner.local_workers if settings.asynchronous else 0
    with single_precision(), leaving_cores(busy), quiet_lightning(), ExitStack() as resources:
        lightning = build_trainer(**(trainer or {}))
        with ExitStack() as display:
            surrogate = train_rounds(lightning, recipe, open_campaign)
        if lightning.is_global_zero:
            write_run_report(folder)
    return Study(surrogate, folder, runner.simulator)


def _checked_values(space: ParameterSpace, given: np.ndarray) -> np.ndarray:
    values = np.asarray(given, dtype=float)
    if values.shape[1:] != (len(space),) or not np.isfinite(values).all():
        raise UserError(f"Scenarios have shape {values.shape}. Give finite rows of {space.names}.")
    for row in values[~space.allows(values)][:1]:
        raise UserError(
            f"{space.native(row)} breaks the constraint {space.broken_constraint(row)!r}. Leave it out."
        )
    return values

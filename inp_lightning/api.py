"""Training from Python, with no Hydra. The `train` command comes through here too."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.acquisition.catalogue import build_acquisition, check_pair, default_acquisition
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.loop.campaign import Campaign
from inp_lightning.loop.candidates import Chooser, unseen
from inp_lightning.loop.checkpoint import LoopState, Recipe
from inp_lightning.loop.plans import OfflinePlan, Plan, make_plan
from inp_lightning.loop.processes import build_trainer, quiet_lightning
from inp_lightning.loop.rounds import Observer
from inp_lightning.loop.settings import LoopSettings, require_whole
from inp_lightning.loop.training import check_model, train_rounds
from inp_lightning.reporting.progress import Progress
from inp_lightning.reporting.record import RunRecorder
from inp_lightning.reporting.run_page import write_run_report
from inp_lightning.reporting.tracking import Tracker
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.study import Study
from inp_lightning.surrogates.catalogue import default_model

LOOP_OPTIONS = tuple(entry.name for entry in fields(LoopSettings))
RUNNER_OPTIONS = ("workers", "retries", "timeout", "slurm")
RUN_OPTIONS = ("trainer", "logger", "observers")


def fit(
    simulator: Simulator | Callable[[dict[str, Any], int], Any] | str,
    parameters: Mapping[str, Any] | ParameterSpace | None = None,
    *,
    output_dir: str | Path,
    model: str | None = None,
    acquisition: str | None = None,
    model_settings: Mapping[str, Any] | None = None,
    acquisition_settings: Mapping[str, Any] | None = None,
    replicates: int | None = None,
    seed: int = 0,
    name: str | None = None,
    **options: Any,
) -> Study:
    """Learn a surrogate of a `Simulator`, or of a function `run(parameters, seed)` over `parameters`.

    `options` are the `loop` keys (`budget`, `batch_size`, `initial`, `offline`, ...), the `runner` keys
    (`workers`, `retries`, `timeout`, `slurm`), `trainer` and `logger` as mappings, and `observers`, which are
    called with each finished `Round`. `name` labels the simulator in reports. The same call resumes.
    """
    _refuse_unknown(options, LOOP_OPTIONS + RUNNER_OPTIONS + RUN_OPTIONS)
    require_whole("seed", seed, 0)
    settings = LoopSettings(**{key: options.pop(key) for key in LOOP_OPTIONS if key in options})
    simulator = _as_simulator(simulator, parameters, replicates)
    model = model or default_model(bool(simulator.covariates))
    model_settings, acquisition_settings = dict(model_settings or {}), dict(acquisition_settings or {})
    check_model(simulator, model, model_settings)
    acquisition = acquisition or default_acquisition(model)
    if not settings.offline:
        check_pair(model, acquisition)
    selector, pool = build_acquisition(acquisition, **acquisition_settings), simulator.protocol().pool
    chooser = Chooser(selector, simulator, pool, settings.candidates, simulator.replicates, seed)
    plan = make_plan(simulator.space, chooser, settings)
    recipe = Recipe(
        simulator=name or type(simulator).__name__.removesuffix("Simulator").lower(),
        model=model,
        model_settings=model_settings,
        acquisition="offline" if settings.offline else acquisition,
        batch_size=plan.batch_size,
        replicates=simulator.replicates,
        seed=seed,
    )
    return _run(simulator, Path(output_dir), recipe, plan, settings, **options)


def extend(output_dir: str | Path, simulator: Simulator, values: np.ndarray, **options: Any) -> Study:
    """Simulate these (scenario, parameter) values too, and retrain the folder's surrogate warm.

    `options` are those of `fit`, without the `loop` keys.
    """
    _refuse_unknown(options, RUNNER_OPTIONS + RUN_OPTIONS)
    state, values = LoopState.load(Path(output_dir)), np.asarray(values, dtype=float)
    if state is None or not state.rounds_done:
        raise UserError(f"{output_dir} holds no trained run. Give the output_dir of a training run.")
    if values.shape[1:] != (len(simulator.space),) or not np.isfinite(values).all():
        raise UserError(f"Scenarios have shape {values.shape}. Give finite rows of {simulator.space.names}.")
    new = unseen(np.concatenate([state.pending, values]), state.known, state.failed)
    plan = OfflinePlan(new, budget=len(state.known) + len(new))
    return _run(simulator, Path(output_dir), state.recipe, plan, LoopSettings(offline=True), **options)


def _run(
    simulator: Simulator,
    folder: Path,
    recipe: Recipe,
    plan: Plan,
    settings: LoopSettings,
    trainer: Mapping[str, Any] | None = None,
    logger: Mapping[str, Any] | None = None,
    observers: Sequence[Observer] = (),
    **runner_options: Any,
) -> Study:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"output_dir is {folder}, which is a file. Give a folder.")
    _refuse_unknown(trainer or {}, list(signature(build_trainer).parameters))
    runner = Runner(simulator, folder, recipe.seed, **runner_options)

    def open_campaign() -> Campaign:
        campaign = Campaign(simulator, resources.enter_context(runner), folder, plan, settings)
        tracker = resources.enter_context(Tracker(folder, recipe.labels, **logger)) if logger else None
        recorder = RunRecorder(folder, recipe.labels, tracker)
        progress = display.enter_context(Progress(plan.budget, recorder))
        campaign.observers, campaign.data.status = [recorder, progress, *observers], progress.status
        return campaign

    with quiet_lightning(), ExitStack() as resources:
        lightning = build_trainer(**(trainer or {}))
        with ExitStack() as display:
            surrogate = train_rounds(lightning, recipe, open_campaign)
        if lightning.is_global_zero:
            write_run_report(folder)
    return Study(surrogate, folder, simulator)


def _as_simulator(given: Any, parameters: Any, replicates: int | None) -> Simulator:
    if isinstance(given, Simulator):
        if parameters is not None or replicates is not None:
            raise UserError("A Simulator has its own parameters and replicates. Set them where it is built.")
        if not isinstance(getattr(given, "space", None), ParameterSpace):
            raise UserError(f"{type(given).__name__} has no space. Set it to ParameterSpace.parse({{...}}).")
        return given
    if not (callable(given) or isinstance(given, str)) or isinstance(given, type):
        raise UserError(f"The simulator is {given!r}. Give a function, or an instance of a Simulator.")
    return FunctionSimulator(given, parameters, Simulator.replicates if replicates is None else replicates)


def _refuse_unknown(options: Mapping[str, Any], known: Sequence[str]) -> None:
    if unknown := [key for key in options if key not in known]:
        raise UserError(f"There is no option {unknown[0]!r}. The options are {', '.join(known)}.")

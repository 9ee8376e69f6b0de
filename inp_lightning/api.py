"""Training from Python, with no Hydra. The `train` command comes through here too."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields
from inspect import signature
from pathlib import Path
from typing import Any, Never, Unpack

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
from inp_lightning.loop.datamodule import SimulatorDataModule
from inp_lightning.loop.plans import OfflinePlan, Plan, make_plan
from inp_lightning.loop.processes import build_trainer, quiet_lightning
from inp_lightning.loop.rounds import Observer
from inp_lightning.loop.settings import LoopSettings, require_whole
from inp_lightning.loop.training import check_estimates_error, check_model, train_rounds
from inp_lightning.reporting.training.page import write_run_report
from inp_lightning.reporting.training.progress import Progress
from inp_lightning.reporting.training.record import RunRecorder
from inp_lightning.reporting.training.tracking import Tracker
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.study import Study
from inp_lightning.surrogates.catalogue import default_model

READING_KEYS = tuple(each.name for each in fields(Reading))
REPLICATES_UNUSED = (
    "Under loop.runs the loop decides each scenario's replicates, so simulator.replicates is not used for "
    "training. To fix their number, give loop.budget in place of loop.runs."
)


def fit(
    simulator: Simulator | Callable[[dict[str, Any], int], Any] | str,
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
    workers: int = 1,
    retries: int = 2,
    timeout: float | None = None,
    slurm: Mapping[str, Any] | None = None,
    seed: int = 0,
    name: str | None = None,
    trainer: Mapping[str, Any] | None = None,
    logger: Mapping[str, Any] | None = None,
    observers: Sequence[Observer] = (),
    **reading: Unpack[ReadingOptions],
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
        workers: Simulations at a time on this machine.
        retries: Further attempts at a run that fails.
        timeout: The seconds that one run may take.
        slurm: submitit's settings, to simulate as Slurm jobs.
        seed: Decides the first design, the simulator's seeds and training.
        name: The simulator's label in reports.
        trainer: `accelerator`, `devices`, `num_nodes` and `precision`, as Lightning takes them.
        logger: `project`, `entity`, `group`, `tags` and `mode`, to log to Weights & Biases.
        observers: Functions to call with each finished `Round`.
        reading: How a function's results are read, such as `outputs=["cases"]`: the keywords of `Reading`.
    """
    _refuse_unknown(reading, fit, *READING_KEYS)
    require_whole("seed", seed, 0)
    if design is not None:
        runs, offline = len(design) if runs is None else runs, True
    settings = LoopSettings(
        runs=runs,
        target=target,
        budget=budget,
        offline=offline,
        initial=initial,
        batch_size=batch_size,
        start=start,
        candidates=candidates,
        convergence=convergence,
        convergence_rounds=convergence_rounds,
        asynchronous=asynchronous,
    )
    simulator = as_simulator(simulator, parameters, replicates, constraints, **reading)
    if runs and replicates is not None:
        notify(REPLICATES_UNUSED)
    runner = Runner(simulator, output_dir, seed, workers, retries, timeout, slurm, print_lines)
    model = model or default_model(bool(simulator.covariates))
    model_settings, acquisition_settings = dict(model_settings or {}), dict(acquisition_settings or {})
    check_model(simulator, model, model_settings)
    if target:
        check_estimates_error(model)
    acquisition = acquisition or default_acquisition(model)
    if not offline:
        check_pair(model, acquisition)
    selector, pool = build_acquisition(acquisition, **acquisition_settings), simulator.protocol().pool
    chooser = Chooser(selector, simulator, pool, candidates, 1 if runs else simulator.replicates, seed)
    plan = make_plan(simulator.space, chooser, settings, runner.workers)
    if design is not None:
        wanted = Allocation.of(_checked_values(simulator.space, design))
        plan = OfflinePlan(wanted, Budget(len(wanted), runs))
    recipe = Recipe(
        simulator=name or type(simulator).__name__.removesuffix("Simulator").lower(),
        model=model,
        model_settings=model_settings,
        acquisition="offline" if offline else acquisition,
        batch_size=plan.batch_size,
        replicates=chooser.replicates,
        seed=seed,
        counts_runs=runs is not None,
    )
    return _run(runner, Path(output_dir), recipe, plan, settings, trainer, logger, observers)


def check(
    simulator: Simulator | Callable[[dict[str, Any], int], Any] | str,
    parameters: Mapping[str, Any] | ParameterSpace | None = None,
    *,
    output_dir: str | Path,
    **options: Any,
) -> list[str]:
    """Describe how `fit` with these arguments would read the parameters, the time and runs, and the outputs.

    It costs at most one run. That is the first that `fit` would make, and `fit` finds it in `output_dir`.
    """
    _refuse_unknown(options, fit, *READING_KEYS)
    given = {name: each.default for name, each in signature(fit).parameters.items()} | options
    require_whole("seed", given["seed"], 0)
    settings = LoopSettings(**{each.name: given[each.name] for each in fields(LoopSettings)})
    reading = {key: options[key] for key in READING_KEYS if key in options}
    simulator = as_simulator(simulator, parameters, given["replicates"], given["constraints"], **reading)
    runner = Runner(
        simulator, output_dir, given["seed"], given["workers"], 0, given["timeout"], given["slurm"]
    )
    pool, none = simulator.protocol().pool, Allocation.of(np.empty((0, len(simulator.space))))
    chooser = Chooser(build_acquisition("random"), simulator, pool, settings.candidates, 1, given["seed"])
    if given["design"] is None:
        plan = make_plan(simulator.space, chooser, settings, runner.workers)
        values = plan.propose(None, none, none).runs.values
    else:
        values = _checked_values(simulator.space, given["design"])
    with runner:
        return runner.check(values[0])


def extend(
    output_dir: str | Path,
    simulator: Simulator,
    values: np.ndarray,
    *,
    replicates: int | None = None,
    runs: int | None = None,
    workers: int = 1,
    retries: int = 2,
    timeout: float | None = None,
    slurm: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    logger: Mapping[str, Any] | None = None,
    observers: Sequence[Observer] = (),
    **unknown: Never,
) -> Study:
    """Simulate these (scenario, parameter) `values` too, and go on training the folder's surrogate.

    Each scenario ends with at least `replicates` runs, so the same call again simulates nothing. The default
    is the simulator's, or in a study that was given `runs`, one for each time that the scenario is listed.
    `runs` caps the study's calls in all. The other keywords are those of `fit`.
    """
    _refuse_unknown(unknown, extend)
    folder = Path(output_dir)
    state, settings = LoopState.load(folder), LoopSettings(offline=True, runs=runs)
    if state is None or not state.rounds_done:
        raise UserError(f"{output_dir} holds no trained run. Give the output_dir of a training run.")
    values = _checked_values(simulator.space, values)
    runner = Runner(simulator, folder, state.recipe.seed, workers, retries, timeout, slurm)
    if replicates is None and state.recipe.counts_runs:
        wanted = Allocation.of(values)
    else:
        replicates = simulator.replicates if replicates is None else replicates
        require_whole("replicates", replicates, 1)
        wanted = Allocation.of(unseen(values), replicates)
    budget = Budget(len((state.known | state.pending | wanted).without(state.failed)), runs)
    return _run(
        runner, folder, state.recipe, OfflinePlan(wanted, budget), settings, trainer, logger, observers
    )


def _run(
    runner: Runner,
    folder: Path,
    recipe: Recipe,
    plan: Plan,
    settings: LoopSettings,
    trainer: Mapping[str, Any] | None,
    logger: Mapping[str, Any] | None,
    observers: Sequence[Observer],
) -> Study:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"output_dir is {folder}, which is a file. Give a folder.")
    _refuse_unknown(trainer or {}, build_trainer)
    runner.checks_seed = not recipe.counts_runs  # the check costs a run

    def open_campaign() -> Campaign:
        data = SimulatorDataModule(resources.enter_context(runner))
        kind = AsynchronousCampaign if settings.asynchronous and not data.table else Campaign
        campaign = kind(data, folder, plan, settings)
        tracker = resources.enter_context(Tracker(folder, recipe.labels, **logger)) if logger else None
        recorder = RunRecorder(folder, recipe.labels, tracker)
        progress = display.enter_context(Progress(plan.batch_size * recipe.replicates, recorder))
        campaign.observers, campaign.on_runs = [recorder, progress, *observers], progress.count
        data.status = progress.status
        return campaign

    with quiet_lightning(), ExitStack() as resources:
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


def print_lines(lines: list[str]) -> None:
    print(*lines, sep="\n", flush=True)


def as_simulator(
    given: Any, parameters: Any, replicates: int | None, constraints: Any, **reading: Any
) -> Simulator:
    if isinstance(given, Simulator):
        if parameters is not None or replicates is not None or constraints is not None or reading:
            raise UserError(
                "A Simulator has its own parameters, constraints, replicates and reading. Set them where it is built."
            )
        if not isinstance(getattr(given, "space", None), ParameterSpace):
            raise UserError(f"{type(given).__name__} has no space. Set it to ParameterSpace.parse({{...}}).")
        return given
    if not (callable(given) or isinstance(given, str)) or isinstance(given, type):
        raise UserError(f"The simulator is {given!r}. Give a function, or an instance of a Simulator.")
    replicates = Simulator.replicates if replicates is None else replicates
    return FunctionSimulator(given, parameters, replicates, constraints=constraints, **reading)


def _refuse_unknown(options: Mapping[str, Any], function: Callable[..., Any], *others: str) -> None:
    known = [name for name, each in signature(function).parameters.items() if each.kind != each.VAR_KEYWORD]
    known += others
    if unknown := [key for key in options if key not in known]:
        raise UserError(f"There is no option {unknown[0]!r}. The options are {', '.join(known)}.")

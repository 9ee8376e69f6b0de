"""One trained stack, whose round is ended again under each arm, and scored on fresh runs."""

import hashlib
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial, partialmethod
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

import inp_lightning as inp
from benchmarks.ablation.arms import ARMS, MEMBERS, TIMED_ARMS, TRAINING
from benchmarks.inputs.measure import differences
from benchmarks.inputs.simulators import DEVELOPMENT as TIMED
from benchmarks.inputs.truth import truth
from benchmarks.suite.development import DEVELOPMENT
from benchmarks.suite.measure import ACTIVE_SHARE, TestSet, test_set
from inp_lightning.data.inputs import declared
from inp_lightning.data.runs import Problem, Runs, Scenarios
from inp_lightning.data.space import ParameterSpace
from inp_lightning.simulators.seir import SEIR
from inp_lightning.surrogates.base import seeded
from inp_lightning.surrogates.catalogue import build_surrogate
from inp_lightning.surrogates.inputs import Inputs
from inp_lightning.surrogates.stack.components.base import Component
from inp_lightning.surrogates.stack.components.catalogue import COMPONENTS
from inp_lightning.surrogates.stack.components.ensemble import Ensemble
from inp_lightning.surrogates.stack.model import NP
from inp_lightning.surrogates.stack.uncertainty.size_network import SizeNetwork
from tests.support import simulate, train

TEST_SEED = 1  # not the suite's, since parts are kept or deleted by these figures
DESIGNS = {
    "16x1": [1] * 16,
    "48x1": [1] * 48,
    "12x4": [4] * 12,
    "mixed": [3] * 8 + [1] * 24,
    "timed": [1] * 24,
}
"""The runs of each scenario of a Sobol design."""
DRAWS, SCORED_DAYS = 200, 25
LEVELS = np.linspace(0.05, 0.95, 10)


def sobol_stack(simulator: str, design: str, seed: int) -> NP:
    timed = TIMED[simulator] if design == "timed" else None
    run, ranges = (timed, timed.ranges) if timed else DEVELOPMENT[simulator]
    space, counts = ParameterSpace.parse(ranges), np.array(DESIGNS[design])
    values = space.design(len(counts), seed)
    seeds = np.random.default_rng(seed).integers(2**31, size=(len(counts), counts.max()))
    results = [
        [run(space.native(row), int(each)) for each in own] for row, own in zip(values, seeds, strict=True)
    ]
    outputs = np.array(
        [[np.column_stack([*map(np.atleast_1d, each.values())]) for each in own] for own in results], float
    )
    outputs[np.arange(counts.max()) >= counts[:, None]] = np.nan
    problem = Problem(space, tuple(range(outputs.shape[2])), tuple(results[0][0]))
    stack = build_surrogate("np", declared(problem, timed.inputs, None) if timed else problem, seed)
    return train(stack, Runs(Scenarios(values), outputs), seed)


def seir_stack(scenarios: int, seed: int) -> NP:
    """By the paper's protocol, in which LIG chooses very few scenarios, of 30 runs each."""
    with tempfile.TemporaryDirectory() as folder, patch("inp_lightning.api.write_run_report"):
        loop = {"budget": scenarios, "initial": 2, "batch_size": 1, "start": "random"}
        return inp.fit(SEIR(), output_dir=folder, seed=seed, **loop).surrogate


def trained(simulator: str, design: str, seed: int) -> tuple[NP, dict[str, Any]]:
    """A stack, and what each of its components returned when it last finished."""
    finished: dict[str, Any] = {}

    def finish(part: Component, name: str, usual: Callable[[Component], Any]) -> Any:
        finished[name] = usual(part)
        return finished[name]

    with ExitStack() as patches:
        for name, kind in COMPONENTS.items():
            patches.enter_context(patch.object(kind, "finish", partialmethod(finish, name, kind.finish)))
        return seir_stack(int(design), seed) if simulator == "seir" else sobol_stack(
            simulator, design, seed
        ), finished


@cache
def seir_test_set() -> TestSet:
    """Not the protocol's own."""
    return TestSet.of(simulate(SEIR(), SEIR.space.design(64, TEST_SEED), 20, TEST_SEED))


def _key(*tensors: Tensor | None) -> bytes:
    return hashlib.sha256(b"".join(each.numpy().tobytes() for each in tensors if each is not None)).digest()


@contextmanager
def replaying(
    stack: NP, finished: dict[str, Any], memory: dict[Any, Any], members_change: bool
) -> Iterator[None]:
    """What an arm leaves as it was is not worked out again, and has random numbers of its own in any case."""

    def remembered(key: Any, compute: Callable[[], Any]) -> Any:
        key = key, torch.initial_seed()
        if key not in memory:
            with seeded(torch.initial_seed(), stack.device):
                memory[key] = compute()
        return memory[key]

    def curves(name: str, usual: Callable[[Inputs], Any], inputs: Inputs) -> Any:
        return remembered((name, _key(inputs.features, inputs.timed)), partial(usual, inputs))

    def fit(network: SizeNetwork, *tensors: Tensor, usual: Callable[..., None] = SizeNetwork.fit) -> None:
        state = remembered(_key(*tensors), lambda: usual(network, *tensors) or dict(network.named_buffers()))
        for name, buffer in state.items():
            network.register_buffer(name, buffer)

    with ExitStack() as patches:
        patches.enter_context(patch.object(SizeNetwork, "fit", fit))
        for name, part in stack.components.items():
            if members_change and isinstance(part, Ensemble):
                patches.enter_context(patch.object(part, "_buffers", dict(part._buffers)))
            else:
                patches.enter_context(patch.object(part, "finish", partial(finished.get, name)))
                patches.enter_context(patch.object(part, "curves", partial(curves, name, part.curves)))
        yield


def quantile_score(draws: np.ndarray, real: np.ndarray, levels: np.ndarray = LEVELS) -> np.ndarray:
    """Twice the (output,) pinball loss of (scenario, draw, ..., output), which over all `LEVELS` is near the CRPS."""
    ordered = np.sort(draws, axis=1)
    gaps = [(real - ordered[:, [round(level * (DRAWS - 1))]], level) for level in levels]
    losses = [(gap * (level - (gap < 0))).reshape(-1, gap.shape[-1]).mean(0) for gap, level in gaps]
    return 2 * np.mean(losses, axis=0)


def figures(stack: NP, test: TestSet) -> dict[str, Any]:
    """Scores are by output. Differences are between the means of each scenario and of its nearest neighbour."""
    values, real = test.runs.scenarios.values, test.runs.outputs
    draws, days = stack.predict(values, DRAWS).draws, slice(None, None, max(real.shape[2] // SCORED_DAYS, 1))
    ordered = np.sort(draws[:, :, days], axis=1)
    low, high = (ordered[:, [round(tail * (DRAWS - 1))]] for tail in (0.05, 0.95))
    is_active = np.abs(real.mean(1)) >= ACTIVE_SHARE * np.abs(real).mean((0, 1, 2))
    covered = ((low <= real[:, :, days]) & (real[:, :, days] <= high)).mean(1)[is_active[:, days]]
    places = stack.problem.space.to_unit(values)
    nearest = cdist(places, places).argsort(1)[:, 1]
    drawn, true = (np.concatenate([each.sum(2), each.max(2)], axis=-1) for each in (draws, real))
    estimate = stack.error_estimate()
    return {
        "error left": test.error_left(np.median(draws, axis=1)),
        "CRPS": quantile_score(ordered, real[:, :, days]).tolist(),
        "interval score": quantile_score(ordered, real[:, :, days], LEVELS[[0, -1]]).tolist(),
        "sums and peaks": quantile_score(drawn, true).tolist(),
        "differences": quantile_score(drawn - drawn[nearest], true - true[nearest]).tolist(),
        "coverage": float(covered.mean()),
        "estimate": estimate and estimate.error_left,
    }


def kept_stack(path: Path, fit: Callable[[], tuple[NP, dict[str, Any]]]) -> tuple[NP, dict[str, Any]]:
    if not path.exists():
        torch.save(fit(), partly := path.with_suffix(".partial"))
        partly.rename(path)
    return torch.load(path, weights_only=False)  # this command's own file


def ablate(folder: Path, simulator: str, design: str, seed: int) -> dict[str, dict[str, Any]]:
    """The figures of each arm."""
    real = truth(simulator, TEST_SEED) if design == "timed" else None
    if real:
        test = TestSet.of(Runs(Scenarios(real.values), real.runs))
    else:
        test = seir_test_set() if simulator == "seir" else test_set(simulator, TEST_SEED)
    fit = partial(trained, simulator, design, seed)
    whole, memory, found = kept_stack(folder / f"{simulator}-{design}-{seed}.pt", fit), {}, {}
    for name, arm in (TIMED_ARMS if real else ARMS).items():
        with arm(whole[0]):
            stack, finished = fit() if name in TRAINING else whole
            with replaying(stack, finished, {} if name in TRAINING else memory, name in MEMBERS):
                stack.end_round()
                found[name] = figures(stack, test)
                if real:
                    found[name]["coverage of policies"] = differences(stack, real)["differences in sum"]
    return found

"""Acquisitions, which use a surrogate to choose the next batch among candidate scenarios."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from inp_lightning.acquisition.geometry import farthest_first, gap_to, likely_to_run
from inp_lightning.acquisition.search import best_random_group, greedy_batch, refined_batch
from inp_lightning.data.runs import Scenarios
from inp_lightning.errors import UserError
from inp_lightning.surrogates.base import Surrogate
from inp_lightning.surrogates.inputs import Inputs


@dataclass(frozen=True, eq=False)
class Selection:
    """The (scenario, parameter) values to simulate, and every candidate's score on its own."""

    values: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True, eq=False)
class Request:
    """What an acquisition is given in one round. It chooses `count` of the candidates that `allowed` marks."""

    surrogate: Surrogate
    candidates: Scenarios
    allowed: np.ndarray
    count: int
    known: np.ndarray
    failed: np.ndarray
    replicates: int
    generator: np.random.Generator
    refine: bool
    pending: Scenarios | None = None
    """Runs that have begun and not ended. `known` includes them."""
    replicable: np.ndarray | None = None
    """The candidates that may be run more than once, where a repeat means one more replicate."""

    def top(self, scores: np.ndarray) -> Selection:
        indices = np.flatnonzero(self.allowed)
        order = np.argsort(-np.nan_to_num(scores[indices], nan=-np.inf), kind="stable")
        return Selection(self.candidates.values[indices[order[: self.count]]], scores)


class Acquisition(ABC):
    """A rule that chooses the next runs. Define `choose`, and name it with `register_acquisition`."""

    @abstractmethod
    def choose(self, request: Request) -> Selection:
        """Pick among the request's candidates, whose outputs it never sees."""

    def select(
        self,
        surrogate: Surrogate,
        candidates: Scenarios,
        count: int,
        *,
        known: np.ndarray,
        failed: np.ndarray,
        replicates: int,
        seed: int,
        refine: bool = False,
        repeatable: bool = False,
        pending: Scenarios | np.ndarray | None = None,
    ) -> Selection:
        """Choose `count` scenarios, away from `failed` ones. With `refine`, they may lie between the candidates.

        With `repeatable`, candidates may include `known` scenarios, and a row that comes back again stands for
        one more replicate. `pending` runs are in flight, so the choice adds to them.
        """
        space, count = surrogate.problem.space, min(count, len(candidates))
        pending = Scenarios(pending) if isinstance(pending, np.ndarray) else pending
        safe = likely_to_run(space, candidates.values, known, failed)
        if pending:
            known = np.concatenate([known, pending.values])
        is_new = gap_to(space, candidates.values, known) > 0 if repeatable else np.ones_like(safe)
        allowed = safe & is_new
        if allowed.sum() < count:
            farthest = np.lexsort((-gap_to(space, candidates.values, failed), ~is_new))
            allowed[farthest[:count]] = True
        request = Request(
            *(surrogate, candidates, allowed, count, known, failed, replicates),
            generator=np.random.default_rng(seed),
            refine=refine,
            pending=pending or None,
            replicable=safe | allowed if repeatable else None,
        )
        with surrogate.predicting(seed):
            return self.choose(request)


class Random(Acquisition):
    def choose(self, request: Request) -> Selection:
        return request.top(request.generator.random(len(request.candidates)))


class SpaceFilling(Acquisition):
    def choose(self, request: Request) -> Selection:
        space, values = request.surrogate.problem.space, request.candidates.values
        allowed = values[request.allowed]
        chosen = farthest_first(space, allowed, request.known, request.count)
        return Selection(allowed[chosen], gap_to(space, values, request.known))


class TopScores(Acquisition):
    """The candidates that score highest, each on its own."""

    def __init__(self, score: Callable[[Surrogate, Inputs, int], torch.Tensor], draws: int = 30) -> None:
        _require_count("draws", draws, 2)
        self.score, self.draws = score, draws

    def choose(self, request: Request) -> Selection:
        chunks = request.surrogate.in_chunks(request.candidates, self.draws)
        scores = torch.cat([self.score(request.surrogate, chunk, self.draws) for chunk in chunks])
        return request.top(scores.cpu().numpy())


class JointGain(Acquisition):
    """The batch that teaches the surrogate most, by its own measure: LIG, or a GP's variance reduction."""

    def __init__(self, batching: str = "greedy", refine_steps: int = 15) -> None:
        if batching not in ("greedy", "random_groups"):
            raise UserError(f"acquisition.batching is {batching!r}. Choose greedy or random_groups.")
        _require_count("refine_steps", refine_steps, 0)
        self.batching, self.refine_steps = batching, refine_steps

    def choose(self, request: Request) -> Selection:
        surrogate, space = request.surrogate, request.surrogate.problem.space
        candidates, pending = request.candidates, request.pending
        everything = Scenarios.join([candidates, pending]) if pending else candidates
        gain = surrogate.gain(surrogate.inputs(everything), request.replicates)
        begun = list(range(len(candidates), len(everything)))
        scores = gain.added_to(begun).cpu().numpy()[: len(candidates)]
        if self.batching == "greedy":
            replicable = request.replicable if gain.weighs_replicates else None
            chosen = greedy_batch(gain, request.allowed, request.count, scores, begun, replicable)
        else:
            chosen = best_random_group(gain, request.allowed, request.count, request.generator)
        values = request.candidates.values[chosen]
        if request.refine and self.refine_steps and request.replicable is None and not pending:
            moved = refined_batch(gain, space, values, self.refine_steps, surrogate.device)
            is_safe = likely_to_run(space, moved, request.known, request.failed) & space.allows(moved)
            # Bounds can pull two scenarios onto one corner, and a repeat would only repeat its runs.
            is_new = [
                gap_to(space, moved[[row]], np.vstack([request.known, moved[:row]]))[0] > 0
                for row in range(len(moved))
            ]
            values = np.where((is_safe & np.array(is_new))[:, None], moved, values)
        return Selection(values, scores)


def _require_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, int) or value < least:
        raise UserError(f"acquisition.{name} is {value!r}. Give a whole number of at least {least}.")

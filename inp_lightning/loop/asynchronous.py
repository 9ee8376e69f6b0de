"""Rounds that do not wait for their slowest run."""

import math
import time
from dataclasses import replace

from inp_lightning.loop.campaign import Campaign
from inp_lightning.loop.plans import ActivePlan

# Runs end at random moments, so the queue holds this many times what a pause is expected to use.
QUEUE_MARGIN = 2


class AsynchronousCampaign(Campaign):
    """Trains as soon as a batch's worth of runs has ended, whichever they are, while the rest go on.

    Each choice is made given the runs in flight, and leaves enough of them queued to last through the next
    pause for training. Choices follow the order in which runs end, so they differ from one attempt to another.
    """

    plan: ActivePlan
    _first_began: tuple[float, int] | None = None
    _paused_at: float | None = None
    _choosing_seconds = 0.0
    _is_stopping = False

    def _gather(self) -> None:
        data, size = self.data, self.plan.batch_size if self.state.rounds_done else self.plan.initial
        self._first_began = self._first_began or (time.perf_counter(), data.spent)
        while not self._has_grown:
            began = time.perf_counter()
            self._choose_up_to(size + data.runner.workers + self._runs_in_a_pause())
            self._choosing_seconds = time.perf_counter() - began
            if not (owed := self._owed):
                break
            data.start(owed)
            with self._timing("simulating"):
                data.acquire(data.wait_for(owed.total if self._is_stopping else size), self._spare_calls)
            self._paused_at = time.perf_counter()

    def _choose_up_to(self, total: int) -> None:
        known, failed, running = self.data.known, self.data.failed, self._owed
        cost = self.plan.budget.cost
        count = math.ceil(min(total - cost(running), self._budget.room(known + running, failed)))
        if count <= 0 or self._is_stopping:
            return
        if self._should_stop():
            self._is_stopping = True
            return
        with self._choosing():
            if self.state.rounds_done:
                self._commit(self.plan.choose_runs(self.surrogate, count, known, failed, running))
            else:
                taken = known + running
                self._commit(
                    replace(self.plan, initial=int(cost(taken)) + count).propose(None, taken, failed)
                )

    def _runs_in_a_pause(self) -> int:
        """How many runs to queue for the time spent training and choosing. A batch at most, once timed."""
        if self._paused_at is None or self._first_began is None:
            return self.data.runner.workers  # nothing is timed yet, and the first training is the longest
        began, spent_then = self._first_began
        runs_per_second = (self.data.spent - spent_then) / (self._paused_at - began)
        pause = time.perf_counter() - self._paused_at + self._choosing_seconds
        return min(math.ceil(QUEUE_MARGIN * runs_per_second * pause), self.plan.batch_size)

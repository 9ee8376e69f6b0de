"""Feeding a pool until every run has succeeded or has used up its retries."""

from collections import deque
from collections.abc import Generator, Sequence

from inp_lightning.simulators.execution.ledger import Entry, Ledger
from inp_lightning.simulators.execution.task import Pool, Task

Run = tuple[Entry, int]


def settle(runs: Sequence[Run], ledger: Ledger, pool: Pool, together: bool) -> Generator[int]:
    """Yield the number of settled runs as it grows. Closing the iterator early stops the pool.

    With `together`, a scenario's untried replicates share a task. Retries always go alone, so that one bad
    seed does not take the others with it.
    """
    groups: dict[object, tuple[Entry, list[int]]] = {}
    for entry, replicate in runs:
        if not ledger.is_settled(entry, replicate):
            shared = together and not entry.attempts[replicate]
            groups.setdefault(entry if shared else (entry, replicate), (entry, []))[1].append(replicate)
    queue = deque(groups.values())
    settled = len(runs) - sum(len(replicates) for _, replicates in queue)
    running: dict[Task, Entry] = {}
    try:
        yield settled
        while queue or running:
            ended: list[Task] = []
            while queue and len(running) < pool.size and not ended:
                entry, replicates = queue.popleft()
                task = ledger.task(entry, replicates)
                running[task] = entry
                if task.path.exists():  # a cluster job of an earlier process has finished meanwhile
                    ended.append(task)
                else:
                    pool.submit(task)
            for task in ended or pool.wait():
                entry = running.pop(task)
                entry.add(ledger.store.read(task.path))
                again = [
                    replicate for replicate in task.replicates if not ledger.is_settled(entry, replicate)
                ]
                queue.extendleft((entry, [replicate]) for replicate in reversed(again))
                settled += len(task.replicates) - len(again)
            yield settled
    finally:
        if running:
            pool.close()

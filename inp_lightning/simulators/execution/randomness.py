"""Whether a simulator uses its seed."""

from collections.abc import Callable, Sequence

import numpy as np

from inp_lightning.simulators.execution.ledger import Ledger
from inp_lightning.simulators.execution.schedule import Run


def randomness_fault(
    runs: Sequence[Run], ledger: Ledger, simulate: Callable[[Sequence[Run]], None]
) -> str | None:
    """What the user should be told, if anything. Finding out costs one repeated run per store."""
    results = {run: result for run in runs if (result := ledger.result(*run)) is not None}
    distinct = {(entry, result.tobytes()) for (entry, _), result in results.items()}
    if len(distinct) == len({entry for entry, _ in results}) < len(results):
        return (
            "The simulator gave the same result for every seed: it is deterministic, or it ignores its seed. "
            "If it is deterministic, set replicates to 1 to avoid identical runs."
        )
    ignores_seed = ledger.store.read_manifest()["ignores_seed"]
    if ignores_seed is None and results:
        (entry, replicate), first = next(iter(results.items()))
        repeat = (ledger.entry(entry.row, "-repeat"), replicate)
        simulate([repeat])
        second = ledger.result(*repeat)
        ignores_seed = second is not None and not np.allclose(first, second, atol=0, equal_nan=True)
        ledger.store.update_manifest(ignores_seed=ignores_seed)
    if ignores_seed:
        return (
            "The simulator ignores its seed: the same parameters and seed gave two results. The study goes "
            "on, but cannot be reproduced. Seed every random generator from the seed that a run is given."
        )
    return None

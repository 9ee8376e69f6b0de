"""Whether any stored run is lost or repeated when studies get `kill -9` at random moments.

Each study is killed and resumed until it ends. Attempts are forked from this process, which saves the imports.
"""

import itertools
import json
import math
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import wraps
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import psutil
import torch

import inp_lightning as inp
from benchmarks.common import Parser, print_table
from benchmarks.kills import simulator
from inp_lightning.data.store import RunStore
from inp_lightning.loop.campaign import Campaign
from inp_lightning.loop.candidates import Chooser
from inp_lightning.simulators.execution.ledger import Ledger
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.surrogates.base import Surrogate

RUNS = 32
STUDIES: dict[str, dict[str, Any]] = {
    "`loop.runs`": {"runs": RUNS, "initial": 4, "batch_size": 4},
    "`loop.budget`": {"budget": RUNS // 2, "replicates": 2, "initial": 2, "batch_size": 2},
    "`loop.asynchronous`": {"runs": RUNS, "initial": 4, "batch_size": 4, "asynchronous": True},
}
# A kill comes after one of the first so many calls of the method, within these seconds.
PHASES = {
    "any moment": (Runner, "__enter__", 1, 3.0),
    "opening": (Runner, "__enter__", 1, 0.05),
    "simulating": (Ledger, "task", 8, 0.05),
    "training": (Surrogate, "training_step", 12, 0.01),
    "ending a round": (Campaign, "finish_round", 2, 0.1),
    "choosing": (Chooser, "_select", 2, 0.02),
}
WRITES = ("writing a run", "writing another file")
WRITE_SECONDS = 0.001
WRITES_IN_A_ROUND = 12
Curve = tuple[int, ...]


def attempt(folder: Path, kind: str, moment: str | None = None, seed: float = 0) -> None:
    os.environ[simulator.CALLS] = str(folder / "calls")
    if moment:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # a worker whose study dies as it starts would complain
        arm(moment, random.Random(seed))
    with (folder / "log").open("a") as log, redirect_stdout(log), redirect_stderr(log):
        inp.fit(
            f"{simulator.__file__}:run",
            {"rate": [0.0, 0.3], "start": [1e4, 2e4]},
            output_dir=folder / "out",
            model_settings={"schedule": {"epochs": 2, "steps_per_epoch": 3}},
            candidates=16,
            workers=2,
            retries=0,
            **STUDIES[kind],
        )


def arm(moment: str, chance: random.Random) -> None:
    def countdown(most_calls: int, seconds: float) -> Callable[[], None]:
        calls, chosen, delay = itertools.count(), chance.randrange(most_calls), chance.uniform(0, seconds)
        return lambda: simulator.kill_after(delay, os.getpid()) if next(calls) == chosen else None

    if moment == "writing a run":
        os.environ[simulator.STUDY] = str(os.getpid())
        os.environ[simulator.WRITE_DELAY] = str(chance.uniform(0, WRITE_SECONDS))
    elif moment == "writing another file":
        count = countdown(WRITES_IN_A_ROUND, WRITE_SECONDS)
        sys.addaudithook(lambda *event: simulator.is_write(*event) and count())
    else:
        owner, name, most_calls, seconds = PHASES[moment]
        method, count = getattr(owner, name), countdown(most_calls, seconds)

        @wraps(method)
        def watched(*arguments: Any, **options: Any) -> Any:
            count()
            return method(*arguments, **options)

        setattr(owner, name, watched)


def is_killed(folder: Path, kind: str, moment: str | None = None, seed: float = 0) -> bool:
    """Make one attempt, and wait until its workers are gone too."""
    process = multiprocessing.get_context("fork").Process(target=attempt, args=(folder, kind, moment, seed))
    process.start()
    process.join()
    if process.exitcode not in (0, -signal.SIGKILL):
        sys.exit(f"A study with {kind} could not go on.")
    for note in folder.glob("worker-*"):
        while is_running(int(note.name.removeprefix("worker-"))):
            time.sleep(0.02)
        note.unlink()
    return process.exitcode != 0


def is_running(pid: int) -> bool:
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def stored(folder: Path) -> Counter[Curve]:
    store = RunStore(folder / "out" / "store")
    attempts = [each for path in store.records() for each in store.read(path)]
    return Counter(tuple(map(int, each.values.ravel())) for each in attempts if each.values is not None)


def called(folder: Path) -> list[Curve]:
    lines = (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def outcome(folder: Path) -> tuple[str, str, list[str]]:
    """The runs, the metrics and the weights, whose file is named by its content."""
    out = folder / "out"
    metrics = pd.read_csv(out / "metrics.csv").filter(regex="^(?!.*seconds)").to_csv()
    return (out / "runs.csv").read_text(), metrics, [path.name for path in out.glob("surrogate/weights-*")]


def kill_until_done(folder: Path, unbroken: Path, kind: str, most_kills: int, seed: int) -> dict[str, Any]:
    chance, moments, cut_short = random.Random(seed), [], set()
    snapshots: list[tuple[Counter[Curve], int]] = []
    while True:
        moment = chance.choice([*PHASES, *WRITES]) if len(moments) < most_kills else None
        if not is_killed(folder, kind, moment, chance.random()):
            break
        moments.append(moment)
        cut_short |= set(folder.rglob("*.partial"))
        snapshots.append((stored(folder), len(called(folder))))
    calls, final = called(folder), stored(folder)
    curves = pd.read_csv(folder / "out/runs.csv").iloc[:, -1].to_numpy().reshape(-1, simulator.DAYS)
    trained_on = {tuple(map(int, curve)) for curve in curves}
    # The check that a simulator obeys its seed calls and stores one run twice, on purpose.
    twice = {curve for curve, count in stored(unbroken).items() if count == 2}
    repeats = {
        index
        for held, calls_before in snapshots
        for index in range(calls_before, len(calls))
        if held[calls[index]] >= 1 + (calls[index] in twice)
    }
    ever_stored = set(final).union(*(held for held, _ in snapshots))
    return {
        "kind": kind,
        "moments": moments,
        "studies": 1,
        "kills": len(moments),
        "files cut short": len(cut_short),
        "left at the end": len(list(folder.rglob("*.partial"))),
        "runs stored": len(ever_stored),
        "lost": len(ever_stored - trained_on),
        "repeated": len(repeats),
        "runs cut short": len(calls) - len(repeats) - final.total(),
        "end as unbroken": int(outcome(folder) == outcome(unbroken)),
    }


def main() -> None:
    parser = Parser(__doc__, "kills")
    parser.add_argument("--kills", type=int, default=200)
    options = parser.parse_args()
    options.output_dir.mkdir(parents=True, exist_ok=True)
    saved = options.output_dir / "studies.json"
    rows = json.loads(saved.read_text()) if saved.exists() else []
    torch.set_num_threads(1)  # a pool of threads does not survive a fork
    # The page is drawn after all else is saved, and takes longer than the study.
    with tempfile.TemporaryDirectory() as scratch, patch("inp_lightning.api.write_run_report"):
        unbroken = {kind: Path(tempfile.mkdtemp(dir=scratch)) for kind in STUDIES}
        for kind, folder in unbroken.items():
            attempt(folder, kind)
        while (left := options.kills - sum(row["kills"] for row in rows)) > 0:
            kind = list(STUDIES)[len(rows) % len(STUDIES)]
            most = min(left, math.ceil(options.kills / len(STUDIES)))
            rows.append(
                kill_until_done(Path(tempfile.mkdtemp(dir=scratch)), unbroken[kind], kind, most, len(rows))
            )
            saved.write_text(json.dumps(rows))
    table = pd.DataFrame(rows).drop(columns="moments").groupby("kind", sort=False).sum()
    print_table(["study", *table], table.itertuples())
    moments = Counter(moment for row in rows for moment in row["moments"])
    print("\nKills by moment:", ", ".join(f"{moment} {count}" for moment, count in moments.most_common()))
    if table["lost"].any() or table["repeated"].any():
        sys.exit("A stored run was lost or repeated.")


if __name__ == "__main__":
    main()

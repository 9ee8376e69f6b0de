"""A real Dask scheduler and its workers, as processes on loopback, and the standard library's executors."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.command import CommandSimulator
from inp_lightning.simulators.execution.census import census, version_store
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator
from tests.simulators.execution.test_kills import STALL, STUDY, VALUES, is_running, wait_until

ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder):
        self._folder, self._processes = folder, []
        # The first lost worker reaches the study, as the fourth would by default.
        self._variables = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
        note = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", note)
        wait_until(lambda: note.exists() and note.read_text().endswith("}"))
        self.address = json.loads(note.read_text())["address"]

    def add_worker(self, threads=2):
        """Its nanny starts it again when it dies."""
        self._start("worker", self.address, "--nthreads", str(threads))

    def _start(self, kind, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *arguments, *ON_LOOPBACK]
        with (self._folder / "log").open("a") as log:
            self._processes.append(
                subprocess.Popen(
                    command, cwd=self._folder, env=self._variables, stderr=log, start_new_session=True
                )
            )
        return self._processes[-1]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self._processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    pytest.importorskip("distributed")
    with Cluster(tmp_path_factory.mktemp("dask")) as started:
        started.add_worker()
        yield started


pytestmark = pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")


def outcome(simulator, folder, values=VALUES, **options):
    with Runner(simulator, folder, 0, **options) as runner:
        runner.checks_seed = False
        return runner.simulate(values).outputs.tolist(), runner.failures


def test_runs_crashes_and_time_limits_are_those_of_a_local_study(model, tmp_path, cluster):
    simulator = model("print('said', x)\nif x == 2: os._exit(5)\nif x == 3: time.sleep(600)", replicates=1)
    found = []
    for name, place in {"dask": cluster.address, "local": None}.items():
        with pytest.warns(UserNotice, match="2 of 6 runs failed"):
            found.append(outcome(simulator, tmp_path / name, retries=0, timeout=4, dask=place))
    assert found[0] == found[1]
    assert ["exit code 5" in found[0][1][0].reason, "timed out" in found[0][1][1].reason] == [True, True]
    assert "said 4.0" in (tmp_path / "dask/simulator.log").read_text()


@pytest.mark.filterwarnings("ignore:.*changed while the study ran")
@pytest.mark.parametrize("kind", ["file", "module", "object", "program"])
def test_a_worker_needs_none_of_the_users_files(kind, tmp_path, cluster, monkeypatch):
    project = tmp_path / "project"
    (project / "towns").mkdir(parents=True)
    monkeypatch.chdir(project)
    monkeypatch.syspath_prepend(project)
    Path("towns/__init__.py").write_text("SIZE = 10")
    Path("towns/sizes.py").write_text("import towns\nsize = towns.SIZE + int(open('extra.txt').read())")
    Path("extra.txt").write_text("5")
    Path("shipped.py").write_text(
        "from towns.sizes import size\ndef run(given, seed): return size * given['x']"
    )
    if kind == "program":
        Path("solver.sh").write_text('echo cases; echo $(( ${2%.0} * (10 + $(cat "$1")) ))')
        simulator = CommandSimulator(["sh", "solver.sh", project / "extra.txt", "{x}"], {"x": [0, 9]}, 1)
    else:
        function = {"file": "shipped.py:run", "module": "shipped:run"}.get(kind) or __import__("shipped").run
        simulator = FunctionSimulator(function, {"x": [0, 9]}, 1)
    try:
        with Runner(simulator, tmp_path / "out", 0, dask=cluster.address) as runner:
            runner.checks_seed = False
            monkeypatch.chdir(tmp_path)
            shutil.rmtree(project)
            assert runner.simulate(np.array([[2.0]])).outputs.item() == 30
    finally:
        for name in ("shipped", "towns", "towns.sizes"):
            sys.modules.pop(name, None)


def test_a_lost_worker_uses_up_no_retry_and_a_run_that_kills_it_fails_alone(model, tmp_path, cluster):
    simulator = model(
        """
        if x == 2 or (x == 1 and not (HERE / "lost").exists()):
            (HERE / "lost").mkdir(exist_ok=True)
            os.kill(os.getppid(), 9)
            time.sleep(600)
        """,
        replicates=1,
    )
    with pytest.warns(UserNotice) as notices:
        runs, failures = outcome(simulator, tmp_path / "dask", VALUES[:4], retries=0, dask=cluster.address)
    assert any("use up no retry" in str(notice.message) for notice in notices)
    assert [(each.parameters, each.reason[:23]) for each in failures] == [
        ({"x": 2}, "killed each Dask worker")
    ]
    assert runs == outcome(simulator, tmp_path / "local", VALUES[[0, 1, 3]])[0]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT], ids=["kill -9", "Ctrl-C"])
def test_a_killed_study_frees_the_cluster_and_repeats_no_stored_run(model, out, tmp_path, cluster, number):
    simulator = model(STALL.replace("x >= 4", "x == 4"), replicates=1)
    (tmp_path / "stall").touch()
    study = subprocess.Popen(
        [sys.executable, "-c", STUDY.replace("workers=2", f"dask={cluster.address!r}"), model.path, out],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_until(lambda: (tmp_path / "stalled4.0").exists() and len(list(out.rglob("*.npz"))) == 5)
        stalled = psutil.Process(next(process for x, _, process in model.calls if x == 4))
        study.send_signal(number)
        study.wait(120)
    finally:
        study.kill()
    wait_until(lambda: not is_running(stalled))
    (tmp_path / "stall").unlink()
    before = len(model.calls)
    resumed = outcome(simulator, out, dask=cluster.address)
    assert [x for x, *_ in model.calls[before:]] == [4]
    assert resumed == outcome(simulator, tmp_path / "local")


def test_a_users_client_is_left_open_and_runs_are_stored_while_the_study_does_other_things(
    model, out, cluster
):
    from distributed import Client

    with Client(cluster.address, set_as_default=False) as client:
        with Runner(model(replicates=1), out, 0, executor=client) as runner:
            runner.start(VALUES)
            wait_until(lambda: len(list(out.rglob("*.npz"))) == len(VALUES))
            assert len(runner.wait().values) == len(VALUES)
        assert client.submit(abs, -1).result() == 1
    wait_until(lambda: not any(psutil.pid_exists(process) for *_, process in model.calls))


def test_a_scheduler_that_goes_away_stops_the_study(model, out, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    with Cluster(tmp_path) as doomed, Runner(model(), out, 0, dask=doomed.address) as runner:
        with pytest.warns(UserNotice, match="no workers yet"):
            runner.start(VALUES)
            wait_until(lambda: runner._pool._told)
        runner._pool._executor._timeout = 0.2  # for which Dask tries to connect again
        doomed.scheduler.kill()
        with pytest.raises(UserError, match="scheduler was lost"):
            runner.wait()
        monkeypatch.setattr("inp_lightning.simulators.execution.executor.SECONDS_TO_CONNECT", 0.2)
        with pytest.raises(UserError, match="No Dask scheduler answers"):
            runner.simulate(VALUES)
        assert not runner.failures


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_any_executor_will_do_and_outlives_a_crash(model, tmp_path, kind):
    simulator = model("if x == 2: os._exit(5)", replicates=1)
    executor = kind(1) if kind is ThreadPoolExecutor else kind(1, multiprocessing.get_context("spawn"))
    with executor, pytest.warns(UserNotice, match="exit code 5"):
        found = outcome(simulator, tmp_path / "executor", VALUES[:3], retries=0, executor=executor)
        assert found == outcome(simulator, tmp_path / "local", VALUES[:3], retries=0)
    with pytest.raises(UserError, match="takes no runs"):
        outcome(simulator, tmp_path / "closed", executor=executor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dask": 8786}, "scheduler's address"),
        ({"executor": "tcp://127.0.0.1:8786"}, "Dask client or"),
        ({"dask": "tcp://127.0.0.1:8786", "slurm": {}}, "Give one of them"),
    ],
)
def test_a_place_that_cannot_be_meant_is_refused(model, out, options, message):
    with pytest.raises(UserError, match=message):
        Runner(model(), out, 0, **options)


@pytest.mark.filterwarnings("ignore::inp_lightning.UserNotice")
def test_a_revision_at_two_fidelities_runs_alike_here_on_dask_and_as_jobs(model, cluster, tmp_path):
    sizes, rows = {"name": "size", "values": [1, 5], "costs": [1, 4]}, np.array([[1.0, 0], [1.0, 1]])
    places = {"here": {}, "dask": {"dask": cluster.address}, "jobs": {"slurm": {"cluster": "local"}}}
    for name in places:
        outcome(model(replicates=1), tmp_path / name, rows[:1, :1])
    revised = model("x += 100 * parameters['size']", 1, revised=True, fidelity=sizes)
    here, *others = (outcome(revised, tmp_path / name, rows, **options) for name, options in places.items())
    assert others == [here, here]
    assert np.mean(here[0], axis=(1, 2, 3)) == pytest.approx([501, 101], abs=3)
    assert all(len(census(version_store(tmp_path / name, 2))) == 2 for name in places)

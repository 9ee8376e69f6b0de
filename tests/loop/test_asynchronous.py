import time
from types import SimpleNamespace

import pytest

import inp_lightning as inp
from inp_lightning.loop.checkpoint import LoopState
from inp_lightning.loop.datamodule import SimulatorDataModule
from tests.loop.toys import RANGES, Logged, Replicating, fit_cheaply

pytestmark = pytest.mark.usefixtures("toys")
OPTIONS = {"asynchronous": True, "workers": 2, "initial": 4, "batch_size": 4}


def straggling_simulator(folder):
    """Its first run ends only after all 19 others have begun. Made here, so that workers receive it by value."""

    class Straggling(inp.Simulator):
        space = inp.ParameterSpace.parse(RANGES)

        def run(self, parameters, seed):
            (folder / f"call-{seed}").touch(exist_ok=False)
            try:
                (folder / "straggler").touch(exist_ok=False)
            except FileExistsError:
                return [seed % 7, parameters["rate"]]
            while len(list(folder.glob("call-*"))) < 20:
                time.sleep(0.02)
            return [seed % 7, parameters["rate"]]

    return Straggling()


def test_rounds_go_on_around_a_slow_run_and_choose_given_it(tmp_path, monkeypatch):
    pending, choose = [], Replicating.choose
    monkeypatch.setattr(
        Replicating, "choose", lambda self, request: pending.append(request.pending) or choose(self, request)
    )
    _, rounds = fit_cheaply(straggling_simulator(tmp_path), tmp_path / "out", runs=20, timeout=120, **OPTIONS)
    assert len(list(tmp_path.glob("call-*"))) == rounds[-1].simulations == 20
    assert not rounds[-1].failures
    assert len(rounds) > 1
    assert pending and all(pending)


@pytest.mark.filterwarnings("ignore::inp_lightning.UserNotice")
@pytest.mark.parametrize("resumed", [OPTIONS, {}], ids=["asynchronous", "waiting"])
def test_a_killed_study_loses_and_repeats_no_run(tmp_path, no_workers, resumed):
    def kill(finished):
        if finished.index == 1:
            raise KeyboardInterrupt

    simulator, folder = Logged(tmp_path / "log", RANGES | {"rate": [0.0, 0.5]}), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        fit_cheaply(simulator, folder, runs=24, observers=[kill], **OPTIONS)
    assert LoopState.load(folder).pending
    _, rounds = fit_cheaply(simulator, folder, runs=24, **resumed)
    assert len(simulator.calls) == len(set(simulator.calls)) == 24
    assert rounds[-1].simulations == sum(float(call.split()[1][:-1]) <= 0.35 for call in simulator.calls)


@pytest.mark.parametrize(("choosing_seconds", "queued"), [(0, 0), (100, 4)])
def test_the_queue_lasts_through_the_time_that_choosing_takes(
    tmp_path, monkeypatch, no_workers, choosing_seconds, queued
):
    ticks, outstanding, choose, wait_for = [], [], Replicating.choose, SimulatorDataModule.wait_for

    def slow_choice(self, request):
        ticks.append(choosing_seconds)
        outstanding.append(request.count + len(request.pending or []))
        return choose(self, request)

    clock = SimpleNamespace(perf_counter=lambda: sum(ticks))
    monkeypatch.setattr("inp_lightning.loop.asynchronous.time", clock)
    monkeypatch.setattr(Replicating, "choose", slow_choice)
    monkeypatch.setattr(SimulatorDataModule, "wait_for", lambda *given: ticks.append(1) or wait_for(*given))
    fit_cheaply(Logged(tmp_path / "log"), tmp_path / "out", runs=36, **OPTIONS)
    assert outstanding[1] == OPTIONS["batch_size"] + OPTIONS["workers"] + queued

"""Runs that are not what they seem: they share a file, start from another's state, or had other inputs."""

import sys
import textwrap
import warnings
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.command import CommandSimulator
from inp_lightning.simulators.execution.leaks import Memory
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator

LEVELS = np.array([[100.0], [400.0], [700.0]])


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulate(source, values=LEVELS, **options):
    Path("model.py").write_text(textwrap.dedent(source))
    with Runner(FunctionSimulator("model.py:run", {"level": [0, 1000]}, 1), "out", 0, **options) as runner:
        runner.checks_seed = False
        return runner.simulate(values).outputs[:, 0, 0, 0].tolist()


def test_runs_that_write_one_file_take_turns_and_still_read_by_relative_paths():
    Path("scale.txt").write_text("2")
    Path("settings.txt").write_text("left by a trial")
    source = """
        import sys, time
        from pathlib import Path

        def run(parameters, seed):
            # The first run holds on until the other has come to the file, whether it waits there or not.
            sys.addaudithook(lambda event, given: event == "fcntl.lockf" and given[1] == 2 and Path("met").mkdir())
            Path("settings.txt").write_text(str(parameters["level"]))
            while not Path("met").exists() and Path("settings.txt").read_text() in ("", str(parameters["level"])):
                time.sleep(0.01)
            return float(Path("settings.txt").read_text()) * float(Path("scale.txt").read_text())
    """
    with pytest.warns(UserNotice, match=r"settings\.txt, so they now take turns"):
        assert simulate(source, LEVELS[:2], workers=2, retries=0, timeout=100) == [200, 800]


def test_a_log_and_files_of_their_own_keep_runs_parallel():
    source = """
        import time
        from pathlib import Path

        def run(parameters, seed):
            with open("log", "a") as log:
                Path(f"{seed}.txt").write_text(str(parameters["level"]))
                while len(list(Path().glob("*.txt"))) < 2:
                    time.sleep(0.01)
                return float(Path(f"{seed}.txt").read_text())
    """
    with warnings.catch_warnings(action="error"):
        assert simulate(source, LEVELS[:2], workers=2, retries=0, timeout=100) == [100, 400]


def test_a_file_that_only_a_solver_writes_is_named():
    source = """
        import os, subprocess, time
        from pathlib import Path

        def wait_for(name):
            while not Path(name).exists():
                time.sleep(0.01)

        def run(parameters, seed):
            first = parameters["level"] == 100
            Path(f"began-{first}").mkdir()
            wait_for("began-False" if first else "read-True")
            subprocess.run(f"echo {parameters['level']} > result.txt", shell=True)
            os.utime("result.txt", (time.time() + 60 + first,) * 2)  # whatever the file system's clock
            level = float(Path("result.txt").read_text())
            Path(f"read-{first}").mkdir()
            return level
    """
    with pytest.warns(UserNotice, match=r"same file, .*result\.txt, so some of the runs"):
        simulate(source, LEVELS[:2], workers=2, retries=0, timeout=100)


USED_UP = """
    import functools
    TOWN = {"susceptible": 20_000}
    town = %s

    def run(parameters, seed):
        with open("calls", "a") as calls:
            calls.write(".")
        town()["susceptible"] -= parameters["level"]
        return town()["susceptible"]
"""


@pytest.mark.parametrize(
    ("town", "calls"), [("lambda: TOWN", 3), ("functools.cache(TOWN.copy)", 4)], ids=["global", "built late"]
)
def test_no_run_starts_where_another_ended(town, calls):
    with pytest.warns(UserNotice, match="(?i)changed town"):
        assert simulate(USED_UP % town, retries=0) == [19_900, 19_600, 19_300]
    assert len(Path("calls").read_text()) == calls


def test_state_can_be_declared_harmless():
    assert simulate(USED_UP % "lambda: TOWN", isolate=False) == [19_900, 19_500, 18_800]


@pytest.mark.parametrize(
    ("start", "step", "name"),
    [
        ("N = 5", "global N; N -= 1", "N"),
        ("M = None", "global M; M = M or [1]", "M"),
        ("A = np.ones((4, 3))", "A[2, 1] *= 2", "A"),
        ("F = pd.DataFrame({'s': [5, 6]})", "F.loc[0, 's'] -= 1", "F"),
        ("class Agent:\n ill = 0\nALL = [Agent(), Agent()]", "ALL[1].ill = 1", "ALL"),
        ("class Agent:\n count = 0", "Agent.count += 1", "Agent"),
        ("G = networkx.path_graph(5)", "G.nodes[3]['ill'] = True", "G"),
        ("def grow(seen=[]):\n seen.append(1)", "grow()", "a default argument of grow"),
        ("@functools.lru_cache\ndef town():\n return [5]", "town().append(1)", "town"),
        ("RNG = np.random.default_rng(1)", "RNG.random()", None),
        ("N = 1000.5", "global N; N = float('1000.5')", None),
        ("F = pd.DataFrame({'s': [5, 6], 't': ['a', 'b']})", "F['s'].sum(), F.copy().pop('t')", None),
        ("G = networkx.path_graph(5)", "G.nodes[3], G.adj[1], G.degree[2], list(G.edges)", None),
        ("@functools.cache\ndef table(n):\n return [n]", "table(np.random.rand())", None),
        ("@functools.lru_cache(1)\ndef table(n):\n return [n]", "table(np.random.rand())", None),
        ("LOG = logging.getLogger('model')", "LOG.info('a run')", None),
    ],
)
def test_what_counts_as_a_leak(start, step, name, monkeypatch):
    module = ModuleType("leaky")
    module.__file__ = "/project/leaky.py"
    monkeypatch.setitem(sys.modules, "leaky", module)
    monkeypatch.setattr(
        "inp_lightning.simulators.execution.leaks.is_user_module", lambda each: each is module
    )
    source = f"import functools, logging, networkx, numpy as np, pandas as pd\n{start}\ndef run():\n {step}"
    exec(compile(source, module.__file__, "exec"), vars(module))
    memory, leaks = Memory(module.run), []
    for _ in range(2):
        module.run()
        leaks.append(memory.leak())
    assert next((leak.name for leak in leaks if leak), None) == name


def solver(*arguments, **options):
    Path("solver.sh").write_text('echo "$2" >> "${3:-log}"; echo cases; cat "$1"')
    space = {"level": [0, 1000], "town": {"choices": ["a", "b"]}}
    return CommandSimulator(["sh", "solver.sh", *arguments, "{town}"], space, 1, **options)


def resume(simulator, level):
    with Runner(simulator, "out", 0) as runner:
        runner.checks_seed = False
        return runner.simulate(np.array([[level, 0.0]])).outputs.item()


@pytest.mark.parametrize(("argument", "file"), [("scenario.xml", "scenario.xml"), ("{town}.dat", "b.dat")])
def test_an_edited_input_of_any_suffix_is_refused(argument, file, in_process):
    for name in ("scenario.xml", "a.dat", "b.dat"):
        Path(name).write_text("1")
    assert resume(solver(argument, "{level}"), 1) == 1
    Path(file).write_text("3")
    with pytest.raises(UserError, match=f"the content of {file}"):
        resume(solver(argument, "{level}"), 2)
    resume(solver(argument, "{level}", same_results=True), 2)
    resume(solver(argument, "{level}"), 3)


def test_a_log_among_the_arguments_is_no_input(in_process):
    Path("scenario.xml").write_text("1")
    Path("history.txt").touch()
    simulator = solver("scenario.xml", "{level}", "history.txt")
    with pytest.warns(UserNotice, match=r"history\.txt, an argument of the program, changed"):
        resume(simulator, 1)
    with warnings.catch_warnings(action="error"):
        assert resume(simulator, 2) == resume(simulator, 3) == 1

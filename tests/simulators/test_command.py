import json
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.command import CommandSimulator
from inp_lightning.simulators.execution.local import LocalPool
from inp_lightning.simulators.execution.runner import Runner

SPACE = {"x": [0, 9]}
PROGRAM = """
case $1 in
  2.0) echo "Error: singular matrix" >&2; exit 3;;
  3.0) sleep 600 & echo $! > "$4/child"; touch "$4/started"; wait;;
  4.0) exit 0;;
esac
test -e scratch && exit 1
touch scratch
printf 'day,cases\\n1,%s\\n2,%s\\n' "$1" "$2" > "$3"
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.sh").write_text(PROGRAM)


def program():
    return CommandSimulator(["sh", "model.sh", "{x}", "{seed}", "{output}", "{project}"], SPACE, replicates=1)


def test_a_program_runs_in_a_folder_of_its_own_and_its_failures_are_recorded():
    with Runner(program(), "out", 0, retries=0) as runner, pytest.warns(UserNotice, match="2 of 4"):
        runs = runner.simulate(np.array([[0.0], [1.0], [2.0], [4.0]]))
    assert runs.outputs[:, 0, 0, 0].tolist() == [0, 1]
    assert (runner.problem.days, runner.problem.outputs) == ((1, 2), ("cases",))
    crashed, silent = (failure.reason for failure in runner.failures)
    assert crashed == "sh ended with exit code 3. Error: singular matrix"
    assert "wrote no CSV" in silent
    assert not Path("scratch").exists()

    Path("model.sh").write_text(PROGRAM + "echo done\n")
    with pytest.raises(UserError, match=r"\+echo done"), Runner(program(), "out", 0):
        pass


def test_the_time_limit_ends_the_children_of_the_program(monkeypatch):
    # Time runs out once the child has started, however long that takes.
    monkeypatch.setattr(LocalPool, "_time_left", lambda *_: 0 if Path("started").exists() else 1)
    with Runner(program(), "out", 0, retries=0, timeout=1) as runner, pytest.raises(UserError, match="limit"):
        runner.simulate(np.array([[3.0]]))
    child = int(Path("child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


def test_values_reach_the_program_as_text_and_standard_output_can_carry_the_run():
    text = "a b; $(touch spilled) {seed}"
    Path("data.txt").touch()
    Path("echo.py").write_text(
        "import json, sys\n"
        "json.dump([*sys.argv[3:], json.load(open(sys.argv[2]))], open(sys.argv[1], 'w'))\n"
        "print('cases\\n5\\n6')"
    )
    command = [
        sys.executable,
        "echo.py",
        "{project}/seen",
        "{parameters}",
        "{c}",
        "{{c}}",
        "--in=data.txt",
        7,
    ]
    frame = CommandSimulator(command, {"c": {"choices": [text]}}).run({"c": text}, 1)
    assert frame["cases"].tolist() == [5, 6]
    assert json.loads(Path("seen").read_text()) == [
        text,
        "{c}",
        f"--in={Path.cwd()}/data.txt",
        "7",
        {"c": text},
    ]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sh model.sh {x}", "list of arguments"),
        (["sh", "{x}", "{beta}"], "placeholder {beta}"),
        (["no-such-program", "{x}"], "neither on the PATH"),
        (["./model.sh", "{x}"], "not executable"),
    ],
)
def test_a_bad_command_is_refused(command, message):
    with pytest.raises(UserError, match=message):
        CommandSimulator(command, SPACE)


def test_a_list_fills_one_argument_and_each_of_its_values_has_a_name():
    Path("echo.sh").write_text('echo "$@" > "$1"; cat "$4" > "$1.json"; echo cases; echo 5')
    space = {"contact": {"low": 0, "high": 1, "changes": [0, 14]}}
    command = ["sh", "echo.sh", "{project}/seen", "--contact={contact}", "{contact_14}", "{parameters}"]
    simulator = CommandSimulator(command, space)
    simulator.run(simulator.space.native(np.array([0.5, 0.75])), 1)
    assert Path("seen").read_text().split()[1:3] == ["--contact=0.5,0.75", "0.75"]
    assert json.loads(Path("seen.json").read_text()) == {"contact": [0.5, 0.75]}

"""A message names a command's keys in a command, and keywords in Python."""

import ast
import pickle
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import inp_lightning as inp
from inp_lightning.errors import IN_COMMAND, UserError, UserNotice, held_notices, notify, silenced
from inp_lightning.keys import in_python

REWORDED = {
    "Give loop.budget in place of loop.runs.": "Give `budget` in place of `runs`.",
    "Set simulator.time_column=false if not.": "Set time_column=False if not.",
    "Set simulator.time_column=week number. Or not.": 'Set time_column="week number". Or not.',
    "Give loop=active and loop.runs=12.": "Give offline=False and runs=12.",
    "loop.target=0.05 was not reached": "target=0.05 was not reached",
    "Raise runner.slurm.mem_gb": 'Raise `slurm["mem_gb"]`',
    "Lower model.schedule.learning_rate.": 'Lower `model_settings["schedule"]["learning_rate"]`.',
    "Use model=pca_mlp.": 'Use model="pca_mlp".',
    "as in columns={new cases: cases}.": 'as in columns={"new cases": "cases"}.',
    "set cumulative_outputs=[a,b], or period_days={a: 7}": 'set cumulative_outputs=["a","b"], or period_days={"a": 7}',
    "Give ranges, such as {beta: [1.1, 4]}.": 'Give ranges, such as {"beta": [1.1, 4]}.',
    "Give true or false.": "Give True or False.",
}
USERS_OWN = [
    "See simulator.log, model.py and runs/simulator.outputs.",
    "Pass simulator.scenarios(values).",
    "It failed at beta=high:\n    model.schedule = loop.runs",
    "There is no column 'loop.runs'.",
    "AttributeError in model.schedule.step()",
]


@pytest.mark.parametrize(("written", "python"), [*REWORDED.items(), *((each, each) for each in USERS_OWN)])
def test_keys_become_keywords_and_nothing_else_changes(written, python):
    assert in_python(written) == python


@given(st.lists(st.sampled_from([*REWORDED, *USERS_OWN]) | st.text("ab=[]{}:,. \n'\"")).map(" ".join))
def test_a_message_that_quotes_another_is_reworded_once(message):
    assert in_python(in_python(message)) == in_python(message)


def test_errors_and_notices_follow_their_caller(monkeypatch):
    error = pickle.loads(pickle.dumps(UserError("Raise loop.runs.")))
    assert str(error) == "Raise loop.runs."
    monkeypatch.delenv(IN_COMMAND)
    assert str(error) == "Raise `runs`."
    with pytest.warns(UserNotice, match="^Raise `runs`.$"):
        notify("Raise loop.runs.")


def test_every_key_that_a_message_names_has_a_python_name():
    key = re.compile(r"(?<![\w.])(?:loop|runner|simulator)\.(?!log\b|json\b|_target_)\w+(?![\w(])")
    named = {
        found
        for path in Path(inp.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("UserError", "notify")
        for text in ast.walk(node)
        if isinstance(text, ast.Constant) and isinstance(text.value, str)
        for found in key.findall(text.value)
    }
    assert "loop.runs" in named
    assert [each for each in named if in_python(each) == each] == []


def test_notices_are_silenced_by_class_and_can_be_held_back():
    class Minor(UserNotice):
        pass

    with pytest.warns(UserNotice) as given_out, held_notices() as held:
        notify("outdated")
        held.clear()
        with silenced(Minor):
            notify("minor", Minor)
            notify("major")
    assert [str(each.message) for each in given_out] == ["major"]

from functools import partial

import pytest

from inp_lightning.errors import UserError
from inp_lightning.simulators.function import FunctionSimulator

SPACE = {"x": [0, 1]}
SCRIPT = """
RATE = {rate}
budget = {budget}

def helper(x):
    return x * RATE + {offset}

def run(parameters, seed):
    return [helper(parameters["x"]) for _ in range(3)]
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")  # so that the path is restored
    (tmp_path / "town_models").mkdir()
    (tmp_path / "town_models/__init__.py").touch()
    (tmp_path / "town_models/flu.py").write_text("def run(parameters, seed): return parameters['x'] + seed")
    (tmp_path / "outbreak.py").write_text("from town_models.flu import run")
    (tmp_path / "broken.py").write_text("\ndef run(:")
    return tmp_path


@pytest.mark.parametrize("reference", ["outbreak.py:run", "town_models.flu:run"])
def test_a_named_function_runs_and_the_code_that_it_imports_is_watched(project, reference):
    simulator = FunctionSimulator(reference, SPACE)
    assert simulator.run({"x": 0.5}, 2) == 2.5
    before = simulator.fingerprint()
    (project / "town_models/flu.py").write_text("def run(parameters, seed): return 0")
    assert simulator.fingerprint() != before


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("outbreak.py", "file.py:name"),
        ("absent.py:run", "Cannot read"),
        ("absent.flu:run", "no module"),
        ("town_models/flu.py:ran", "It defines: run"),
        ("broken.py:run", "line 2"),
    ],
)
def test_a_bad_reference_is_refused(project, reference, message):
    with pytest.raises(UserError, match=message):
        FunctionSimulator(reference, SPACE)


@pytest.mark.parametrize("has_file", [True, False], ids=["script", "prompt"])
def test_a_function_is_known_by_what_it_uses_and_not_by_the_rest_of_its_script(tmp_path, has_file):
    def fingerprint(**changes):
        source = SCRIPT.format(**{"rate": 1, "budget": 10, "offset": 0} | changes)
        path, scope = tmp_path / f"{'_'.join(changes)}.py", {}
        if has_file:
            path.write_text(source)
        exec(compile(source, path, "exec"), scope)
        return FunctionSimulator(scope["run"], SPACE).fingerprint()

    assert fingerprint() == fingerprint(budget=20)
    assert fingerprint(rate=2) != fingerprint() != fingerprint(offset=1)


def test_bound_arguments_are_part_of_a_function():
    def run(parameters, seed, days):
        return [seed] * days

    first, same, other = (FunctionSimulator(partial(run, days=n), SPACE).fingerprint() for n in (3, 3, 4))
    assert first == same != other

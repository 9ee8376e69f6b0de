import numpy as np
import pytest

from inp_lightning.data.runs import Graph, Scenarios
from inp_lightning.data.seeds import derive_seed
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, UserNotice
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.runner import Runner
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.seir import SEIR
from inp_lightning.simulators.table import TableSimulator

pytestmark = pytest.mark.filterwarnings("error::inp_lightning.errors.UserNotice")
VALUES = np.array([[1.0], [2.0], [3.0]])


def simulate(simulator, folder, values=VALUES, seed=0, **options):
    with Runner(simulator, folder, seed, **options) as runner:
        return runner.simulate(values)


def test_runs_depend_on_seed_scenario_and_replicate_alone(model, tmp_path):
    simulator = model("assert not {'torch', 'pandas', 'scipy'} & set(sys.modules)")
    seeds = [[derive_seed(0, row.tobytes(), replicate) for replicate in range(2)] for row in VALUES]
    expected = [
        [x + np.random.default_rng(seed).normal(size=(3, 1)) for seed in row]
        for (x,), row in zip(VALUES, seeds, strict=True)
    ]
    np.testing.assert_array_equal(simulate(simulator, tmp_path / "one").outputs, expected)
    shuffled = simulate(simulator, tmp_path / "three", VALUES[[2, 0, 1, 2]], workers=3)
    np.testing.assert_array_equal(shuffled.outputs[1:], expected)
    assert len({pid for *_, pid in model.calls}) == 1 + 3


def test_stored_runs_are_reused_and_more_replicates_extend_them(model, out):
    with Runner(model(), out, 0) as runner:
        first, seconds = runner.simulate(VALUES), runner.simulation_seconds
    assert len(model.calls) == 6 + 1  # the check that the seed is used repeats one run
    with Runner(model(), out, 0) as runner:
        np.testing.assert_array_equal(runner.simulate(VALUES).outputs, first.outputs)
        assert runner.simulation_seconds == seconds > 0
    progress = []
    with Runner(model(replicates=3), out, 0) as runner:
        more = runner.simulate(VALUES, lambda done, total: progress.append((done, total)))
    np.testing.assert_array_equal(more.outputs[:, :2], first.outputs)
    assert progress == [(6, 9), (7, 9), (8, 9), (9, 9)]
    assert len(model.calls) == 9 + 1


def test_a_built_in_simulator_gives_the_same_runs_in_process_and_in_workers(tmp_path):
    values = SEIR().protocol().test[:3]
    here = simulate(SEIR(replicates=4), tmp_path / "here", values)
    there = simulate(SEIR(replicates=4), tmp_path / "there", values, workers=2)
    np.testing.assert_array_equal(here.outputs, there.outputs)
    assert len(list((tmp_path / "there").rglob("*.npz"))) == len(values)


def test_a_damaged_record_is_simulated_again(out):
    values = SEIR().protocol().test[:2]
    whole = simulate(SEIR(replicates=2), out, values)
    record = next(out.rglob("*.npz"))
    record.write_bytes(record.read_bytes()[:-900])
    with pytest.warns(UserNotice, match="damaged"):
        np.testing.assert_array_equal(simulate(SEIR(replicates=2), out, values).outputs, whole.outputs)


def test_changes_are_refused_with_the_difference(model, out):
    simulate(model("rate = 1"), out)
    with pytest.raises(UserError, match=r"(?s)-\s+rate = 1.*\+\s+rate = 2.*same_results=true"):
        simulate(model("rate = 2"), out)
    with pytest.raises(UserError, match=r"x: was continuous \[0.0, 20.0\], is now absent"):
        simulate(model("rate = 1", parameters={"y": [0, 9]}, same_results=True), out)
    with pytest.raises(UserError, match="seed: was 0, is now 1"):
        simulate(model("rate = 1"), out, seed=1)
    calls = model.calls
    simulate(model("rate   = 1  # a comment"), out)
    simulate(model("rate = 2", same_results=True), out)
    simulate(model("rate = 2"), out)
    assert model.calls == calls


def test_a_folder_has_one_runner_at_a_time(out):
    with Runner(SEIR(), out, 0), pytest.raises(UserError, match="Another process"):
        simulate(SEIR(), out)
    assert len(simulate(SEIR(), out, [[2.0, 0.3]])) == 1


@pytest.mark.parametrize(
    ("function", "notice"),
    [
        (lambda parameters, seed: [parameters["x"]] * 2, "deterministic"),
        (lambda parameters, seed: np.random.default_rng().normal(size=2), "ignores its seed: the same"),
    ],
)
def test_a_misused_seed_is_reported_and_still_works(function, notice, out):
    with pytest.warns(UserNotice, match=notice):
        assert simulate(FunctionSimulator(function, {"x": [0, 9]}, 2), out).simulation_count == 6


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 1.5}, {"retries": -1}, {"timeout": 0}])
def test_impossible_settings_are_refused(options, out):
    with pytest.raises(UserError, match=next(iter(options))):
        Runner(SEIR(), out, 0, **options)


def test_a_table_serves_its_own_runs(tmp_path, out):
    (tmp_path / "runs.csv").write_text("x,replicate,day,y\n1,0,0,5\n1,0,1,6\n2,0,0,7\n2,0,1,8\n")
    with Runner(TableSimulator(tmp_path / "runs.csv", ["x"]), out, 0) as runner:
        assert runner.simulate(np.array([[2.0]])).outputs.ravel().tolist() == [7, 8]
        assert runner.problem.outputs == ("y",)


@pytest.fixture
def towns():
    class Towns(Simulator):
        space = ParameterSpace.parse({"x": [0, 9]})
        replicates = 3
        days = range(1, 5)
        outputs = ("cases",)
        covariates = ("contact",)
        graph = Graph(np.array([[0, 1], [1, 0]]), np.ones(2), np.full(2, 0.5))

        def __init__(self, scale=1.0, nodes=2):
            self.scale, self.nodes = scale, nodes

        def scenarios(self, values):
            return Scenarios(values, values[:, :, None, None] * np.ones((1, 4, self.nodes, 1)), values)

        def run(self, parameters, seed):
            return self.scale * parameters["x"] + np.random.default_rng(seed).normal(size=4)

    return Towns


def test_a_class_brings_its_graph_and_covariates_and_its_settings_are_watched(towns, out):
    with Runner(towns(), out, 0) as runner:
        runs, problem = runner.simulate(VALUES), runner.problem
    assert (runs.outputs.shape, runs.scenarios.covariates.shape) == ((3, 3, 4, 1), (3, 4, 2, 1))
    assert (problem.days, problem.graph.node_count, problem.has_initial_state) == ((1, 2, 3, 4), 2, True)
    np.testing.assert_array_equal(simulate(towns(), out).outputs, runs.outputs)
    with pytest.raises(UserError, match=r"\+.*'scale': 2.0"):
        simulate(towns(scale=2.0), out)


def test_covariates_that_do_not_fit_the_graph_are_refused(towns, out):
    with pytest.raises(UserError, match=r"\(1, 4, 3, 1\).*\(1, 4, 2, 1\)"):
        simulate(towns(nodes=3), out)


def test_one_bad_seed_does_not_take_the_replicates_of_its_task_with_it(towns, out):
    bad = derive_seed(0, VALUES[1].tobytes(), 1)

    class Together(towns):
        def run_replicates(self, parameters, seeds):
            if bad in seeds:
                raise ValueError("unlucky")
            return [self.run(parameters, seed) for seed in seeds]

    with pytest.warns(UserNotice, match="1 of 9 runs failed"):
        runs = simulate(Together(), out)
    assert np.argwhere(np.isnan(runs.outputs[:, :, 0, 0])).tolist() == [[1, 1]]


def test_a_scripts_cached_function_reaches_the_workers(out):
    script = {"__name__": "__main__"}
    exec(
        "import functools\n"
        "@functools.cache\n"
        "def fibonacci(n): return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)\n"
        "def run(parameters, seed): return [float(fibonacci(50)), seed % 7]",
        script,
    )
    with Runner(FunctionSimulator(script["run"], {"x": [0, 1]}, 1), out, 0, isolate=False) as runner:
        assert runner.simulate(np.array([[0.5]])).outputs[0, 0, 0, 0] == 12_586_269_025

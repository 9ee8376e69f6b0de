import threading

import pytest
import torch

from inp_lightning.nn import threads
from inp_lightning.simulators.execution import cores
from inp_lightning.simulators.seir import SEIR
from inp_lightning.surrogates.catalogue import build_surrogate
from tests.support import problem_of, simulate


@pytest.fixture
def node(monkeypatch):
    """64 cores, of which a cgroup allows 16."""
    for name in (*cores.THREAD_VARIABLES, "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr(cores, "cpu_count", lambda: 16)
    cores.usable_cores.cache_clear()
    yield monkeypatch
    cores.usable_cores.cache_clear()


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 16),
        ({"SLURM_CPUS_PER_TASK": "4"}, 4),
        ({"SLURM_CPUS_ON_NODE": "32"}, 16),
        ({"OMP_NUM_THREADS": "3"}, 3),
    ],
)
def test_the_tightest_limit_holds(node, variables, count):
    for name, value in variables.items():
        node.setenv(name, value)
    assert threads.thread_count() == count


def test_workers_divide_the_cores_unless_the_user_has(node):
    assert set(cores.thread_limits(5).values()) == {"3"}
    node.setenv("MKL_NUM_THREADS", "8")
    assert cores.thread_limits(5) == {}


def test_training_leaves_simulations_their_cores_and_keeps_one(node):
    before = torch.get_num_threads()
    with threads.leaving_cores(10):
        assert threads.thread_count() == 6
    with threads.leaving_cores(20):
        assert (threads.thread_count(), torch.get_num_threads()) == (1, 1)
    assert (threads.thread_count(), torch.get_num_threads()) == (16, before)


def test_each_number_is_taken_once_and_a_helpers_error_is_raised(node):
    meeting, taken = threading.Barrier(threads.MOST_SHARING, timeout=120), []

    def work(numbers):
        meeting.wait()
        taken.extend(numbers)
        if threading.current_thread().name.startswith("rollouts"):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        threads.share_out(9, work, threads.LEAST_SHARED_WORK)
    assert sorted(taken) == list(range(9))


def test_small_work_wakes_no_helper(node):
    node.setattr(threads, "_helpers", None)
    taken = []
    threads.share_out(9, taken.extend, threads.LEAST_SHARED_WORK - 1)
    assert taken == list(range(9))


def test_a_small_stack_begins_its_round_alike_on_one_thread_and_on_two():
    simulator, before, found = SEIR(replicates=1), torch.get_num_threads(), []
    runs = simulate(simulator, simulator.space.design(40, 0))
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            surrogate = build_surrogate("np", problem_of(simulator, runs))
            torch.manual_seed(0)
            surrogate.begin_round(runs)
            found.append(surrogate.state_dict())
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found, rtol=0, atol=0, equal_nan=True)

"""These tests cancel and pre-empt jobs, so they run only on the cluster of with_slurm.sh."""

import os

import pytest

from tests.cli.commands import CHECKOUT
from tests.cluster.jobs import slurm
from tests.simulators.execution.conftest import model, out  # noqa: F401

collect_ignore_glob = [] if "INP_TEST_SLURM" in os.environ else ["test_*.py"]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT))
    yield
    slurm("scancel --me")  # what a failed test leaves must not hold up the next

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.__main__ import commands
from benchmarks.common import Parser, code_key, kept
from benchmarks.speed import gru_gradients
from benchmarks.suite.rough import neuron, percolation
from inp_lightning.nn.graph.diffusion import DenseDiffusion
from inp_lightning.nn.graph.diffusion_gru import DiffusionGRU
from inp_lightning.nn.stacked_gru import AutoregressiveGRU, StackedGRU
from tests.nn.test_diffusion import GRAPHS, NODES, value_and_gradients

DOCS = Path(__file__).parents[1] / "docs"


def test_every_benchmark_that_the_docs_name_is_listed_and_imports():
    text = "".join(page.read_text() for page in DOCS.glob("*.md"))
    named = set(re.findall(r"python -m (benchmarks\.[\w.]*\w)", text))
    assert named and named <= set(commands())
    for name, purpose in commands().items():
        assert import_module(name) and purpose, name


def test_a_kept_result_lasts_only_as_long_as_the_code(tmp_path, monkeypatch):
    (source := tmp_path / "package" / "model.py").parent.mkdir()
    monkeypatch.setattr("benchmarks.common.code_key", lambda: code_key([source.parent]))

    def figure(code, value):
        source.write_text(code)
        options = Parser(None, "demo").parse_args(["--output-dir", str(tmp_path / "outputs")])
        return kept(options.output_dir / "figure.json", lambda: value)

    assert [figure("a = 1", 1), figure("a = 1", 2), figure("a = 2", 3)] == [1, 1, 3]


def test_the_rough_simulators_have_their_thresholds():
    """Bonds percolate on a square lattice from a half on, and the neuron fires from a current of about 0.33."""
    burnt = [percolation({"along": p, "across": p, "density": 1}, 0)["burnt"][-1] for p in (0.35, 0.65)]
    assert burnt[0] < 0.2 * 900 < 0.8 * 900 < burnt[1]
    late = [neuron({"current": i, "leak": 0.8, "slowness": 12.5}, 0)["voltage"][50:] for i in (0.25, 0.4)]
    assert np.ptp(late[0]) < 0.5 < 3 < np.ptp(late[1])


@pytest.mark.parametrize(
    ("build", "shapes"),
    [
        (lambda: StackedGRU(4, 3), [(5, 3, 12)]),
        (lambda: AutoregressiveGRU(4, 3, 2), [(5, 3, 12), (3, 2), (2,)]),
        (lambda: DiffusionGRU(DenseDiffusion(GRAPHS["random"]), 3, 4), [(5, 3, 2, NODES)]),
    ],
)
def test_the_grus_are_timed_against_their_equals(build, shapes):
    torch.manual_seed(0)
    gru, inputs = build().double(), [torch.randn(shape).double() for shape in shapes]
    plain = gru_gradients.ARMS["all"][type(gru)]
    ours, theirs = gru(*inputs), plain(gru, *inputs)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(value_and_gradients(each, *gru.parameters())[1:] for each in (ours, theirs)))

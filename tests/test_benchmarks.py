import re
from importlib import import_module
from pathlib import Path

import pytest
import torch

from benchmarks.__main__ import commands
from benchmarks.speed import gru_gradients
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

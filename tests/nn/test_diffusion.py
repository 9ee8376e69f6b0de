import copy

import numpy as np
import pytest
import torch

from inp_lightning.data.runs import Graph
from inp_lightning.nn.graph import diffusion
from inp_lightning.nn.graph.diffusion import DenseDiffusion
from inp_lightning.nn.graph.diffusion_gru import DiffusionGRU
from inp_lightning.nn.graph.embedding import GraphEmbedding
from inp_lightning.nn.graph.sparse_diffusion import SparseDiffusion

NODES = 7
RANDOM = np.random.default_rng(0)
GRAPHS = {
    "random": Graph(RANDOM.integers(NODES, size=(2, 25)), RANDOM.random(25), RANDOM.random(NODES)),
    "chain": Graph(np.stack([np.arange(NODES - 1), np.arange(1, NODES)]), np.ones(NODES - 1), np.ones(NODES)),
    "isolated": Graph(np.array([[0, 1, 2], [1, 0, 3]]), np.array([2.0, 1.0, 0.0]), np.ones(NODES)),
    "no edges": Graph(np.empty((2, 0), dtype=int), np.empty(0), np.ones(NODES)),
}


def value_and_gradients(output, *sources):
    weights = torch.linspace(-1, 2, output.numel()).view(output.shape)
    return output, *torch.autograd.grad((output * weights).sum(), sources)


@pytest.mark.parametrize("path", [DenseDiffusion, SparseDiffusion])
def test_a_pulse_walks_both_ways_along_a_chain(path):
    pulse = torch.eye(NODES)
    torch.testing.assert_close(path(GRAPHS["chain"])(pulse[3:4])[:, 0], pulse[[3, 2, 1, 4, 5]])


@pytest.mark.parametrize("recurrent", [True, False])
@pytest.mark.parametrize("graph", GRAPHS)
def test_sparse_and_dense_paths_agree_and_stay_finite(graph, recurrent, monkeypatch):
    torch.manual_seed(0)
    dense = GraphEmbedding(GRAPHS[graph], 3, 8, recurrent)
    monkeypatch.setattr(diffusion, "DENSE_NODE_LIMIT", 0)
    sparse = copy.deepcopy(GraphEmbedding(GRAPHS[graph], 3, 8, recurrent))
    sparse.load_state_dict(dense.state_dict())
    assert isinstance(sparse.layer.diffusion, SparseDiffusion)
    covariates = torch.randn(20, 4, NODES, 3, requires_grad=True)
    results = [value_and_gradients(net(covariates), covariates, *net.parameters()) for net in (dense, sparse)]
    assert results[0][0].shape == (20, 4, 8)
    assert all(result.isfinite().all() for result in results[0])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def test_the_gru_follows_its_equations_in_values_and_gradients():
    torch.manual_seed(0)
    gru = DiffusionGRU(DenseDiffusion(GRAPHS["random"]), 3, 4).double()
    inputs = torch.randn(5, 3, 2, NODES, dtype=torch.float64, requires_grad=True)
    matrices = gru.diffusion(torch.eye(NODES, dtype=torch.float64))

    def convolve(weight, bias, *signals):
        return torch.einsum("okf,fsn,knm->osm", weight, torch.cat(signals), matrices) + bias[..., None]

    states = [torch.zeros(4, 2, NODES, dtype=torch.float64)]
    for today in inputs:
        reset, update = convolve(gru.gate_weight, gru.gate_bias, today, states[-1]).sigmoid().chunk(2)
        proposal = convolve(gru.proposal_weight, gru.proposal_bias, today, reset * states[-1]).tanh()
        states.append(update * states[-1] + (1 - update) * proposal)
    torch.testing.assert_close(
        value_and_gradients(gru(inputs), inputs, *gru.parameters()),
        value_and_gradients(torch.stack(states[1:]), inputs, *gru.parameters()),
    )


def test_the_gru_lays_out_gradients_as_ddp_expects():
    gru = DiffusionGRU(DenseDiffusion(GRAPHS["random"]), 3, 4)
    gradients = torch.autograd.grad(gru(torch.randn(2, 3, 2, NODES)).sum(), list(gru.parameters()))
    assert [gradient.stride() for gradient in gradients] == [weight.stride() for weight in gru.parameters()]


def test_the_walks_gradient_matches_finite_differences():
    signal = torch.randn(2, 3, NODES, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(DenseDiffusion(GRAPHS["random"]).double(), signal)


@pytest.mark.parametrize("recurrent", [True, False])
def test_renumbering_the_nodes_changes_nothing(recurrent):
    graph, order = GRAPHS["random"], np.random.default_rng(1).permutation(NODES)
    renumbered = Graph(np.argsort(order)[graph.edge_index], graph.edge_weight, graph.node_weight[order])
    first, second = (GraphEmbedding(each, 3, 4, recurrent) for each in (graph, renumbered))
    second.load_state_dict(first.state_dict())
    covariates = torch.randn(2, 5, NODES, 3)
    torch.testing.assert_close(first(covariates), second(covariates[:, :, order]))


@pytest.mark.parametrize("graph", [None, GRAPHS["random"]])
def test_mixed_precision_stays_close_to_full(graph):
    embedding, covariates = GraphEmbedding(graph, 3), torch.randn(2, 5, NODES, 3)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = embedding(covariates)
        mixed.sum().backward()
    torch.testing.assert_close(mixed.float(), embedding(covariates), atol=0.02, rtol=0)
    assert all(weight.grad.isfinite().all() for weight in embedding.parameters())

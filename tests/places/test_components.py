import numpy as np
import torch

from inp_lightning.data.places import find_places
from inp_lightning.data.runs import Graph
from inp_lightning.nn.graph.neighbours import Neighbours, lattice
from inp_lightning.surrogates.gp.low_rank import LowRankProcess
from inp_lightning.surrogates.stack.components.graph.decoder import NodeRule
from inp_lightning.surrogates.stack.uncertainty.epistemic import EpistemicModel
from inp_lightning.surrogates.stack.weights import stacking_weights

EDGES, WEIGHTS = np.array([[0, 0, 1, 2], [1, 2, 2, 2]]), np.array([1.0, 3, 2, 9])


def test_messages_are_weighted_means_in_both_directions():
    along = [[0, 0.25, 0.75, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    against = [[1, 0, 0, 0], [1, 0, 0, 0], [0.6, 0.4, 0, 0], [0, 0, 0, 1]]
    neighbours = Neighbours(Graph(EDGES, WEIGHTS, np.ones(4)))
    signal, expected = torch.rand(1, 4), torch.tensor([along, against])
    torch.testing.assert_close(neighbours(signal)[0], expected @ signal[0])
    torch.testing.assert_close(torch.autograd.functional.jacobian(neighbours, signal)[0, :, :, 0], expected)


def test_the_rule_is_the_same_at_every_node_and_reaches_only_neighbours():
    torch.manual_seed(0)
    order, logs, inputs = np.array([2, 0, 3, 1]), torch.randn(2, 1, 4), torch.randn(2, 6, 3, 4)
    rule, renumbered = (
        NodeRule(2, Neighbours(Graph(edges, WEIGHTS, np.ones(4))), 1, 3, 6)
        for edges in (EDGES, order.argsort()[EDGES])
    )
    renumbered.load_state_dict(rule.state_dict())
    torch.testing.assert_close(
        renumbered(logs[..., order], inputs[..., order]), rule(logs, inputs)[..., order]
    )
    moved = rule(logs + torch.tensor([1.0, 0, 0, 0]), inputs) - rule(logs, inputs)
    assert moved.abs().flatten(0, -2).amax(0).bool().tolist() == [True, True, True, False]


def test_a_grid_joins_cells_by_their_numbers_and_not_their_order():
    places = find_places(tuple(f"u[row={row},column=0]" for row in (10, 2, 9)))
    assert sorted(lattice(places).edge_index.T.tolist()) == [[0, 2], [1, 2], [2, 0], [2, 1]]


def test_low_rank_learns_a_response_along_a_diagonal():
    torch.manual_seed(0)
    points, patterns = torch.rand(60, 2).double() - 0.5, torch.randn(2, 500).double()
    phase = 5 * points.sum(1, keepdim=True)
    curves, process = torch.cat([phase.sin(), phase.cos()], 1) @ patterns, LowRankProcess(2, 2)
    with torch.no_grad():
        process.fit(points[:30], curves[:30], torch.ones(30).double(), 60)
    assert (process(points[30:]) - curves[30:]).abs().mean() < 0.02


def test_low_rank_does_not_take_later_patterns_for_noise():
    """A front that moves needs many patterns, each rougher in the parameters than the last."""
    torch.manual_seed(0)
    points = torch.rand(60, 2).double() - 0.5
    curves = (10 * (points @ points.new_tensor([[1], [0.4]]) - torch.linspace(-0.7, 0.7, 200))).tanh()
    process = LowRankProcess(2, 2)
    with torch.no_grad():
        process.fit(points[:40], curves[:40], torch.ones(40).double(), 60)
    six = torch.linalg.svd(curves - process.centre, full_matrices=False).Vh[:6]
    beyond_six = (curves - process.centre) @ (torch.eye(200) - six.T @ six)
    assert (process(points[40:]) - curves[40:]).abs().mean() < 0.3 * beyond_six.abs().mean()


def test_low_rank_learns_many_patterns_of_one_size():
    torch.manual_seed(0)
    points, process = torch.rand(90, 2).double() - 0.5, LowRankProcess(2, 2)
    curves = (6 * points @ torch.randn(2, 500).double() + 7 * torch.rand(500)).sin()
    with torch.no_grad():
        process.fit(points[:70], curves[:70], torch.ones(70).double(), 60)
    assert (process(points[70:]) - curves[70:]).abs().mean() < 0.1 * curves.abs().mean()


def test_the_mean_of_members_errs_as_one_does_less_their_variance():
    torch.manual_seed(0)
    errors, epistemic = torch.randn(100_000) + 0.8 * torch.randn(5, 100_000), EpistemicModel(1.0)
    spread = (errors - errors.mean(0)).square().mean().sqrt()
    epistemic.departure_scale, epistemic.final_error = errors.std().expand(2) / spread, errors.std().expand(2)
    epistemic.allow_for_averaging(torch.tensor([1.0, 0]))
    expected = torch.stack([errors.mean(0).std(), errors.std()])
    torch.testing.assert_close(epistemic.final_error, expected, rtol=0.01, atol=0)


def test_a_field_follows_the_component_that_is_better_at_its_large_places():
    errors = torch.randn(2, 40, 5, 4, generator=torch.Generator().manual_seed(0))
    errors *= torch.tensor([[10, 3, 3, 9], [300, 0.1, 0.1, 0.1]])[:, None, None]
    weights = stacking_weights(errors, torch.arange(40) % 5, torch.tensor([0, 0, 0, 1]))[-1, 0]
    assert (weights[:3] == weights[0]).all() and weights[0] > 0.7 > 0.3 > weights[3]

"""The compiled rollouts against the plain torch ones."""

import re

import numpy as np
import pytest
import torch

from inp_lightning.data.runs import Graph
from inp_lightning.nn.compiled.misfit_kernel import FAR_TOO_LOW
from inp_lightning.nn.compiled.rollout import ProfileLikelihood
from inp_lightning.nn.graph.neighbours import Neighbours
from inp_lightning.nn.members import HUBER_WIDTH, bounded_exp
from inp_lightning.surrogates.stack.components.fluxes.decoder import Drivers, FluxDecoder
from inp_lightning.surrogates.stack.components.fluxes.node_shares import NodeShares
from inp_lightning.surrogates.stack.components.graph.decoder import NodeRule
from inp_lightning.surrogates.stack.components.latent_state.decoder import LatentStateDecoder
from inp_lightning.surrogates.stack.components.observed_state.decoder import ObservedStateDecoder

EVERYONE = slice(None)
DAYS = 19


def values_and_gradients(decoder, roll, inputs):
    path = roll(*inputs)
    direction = torch.randn(path.shape, generator=torch.Generator().manual_seed(1))
    return path, *torch.autograd.grad((path * direction).sum(), [*decoder.parameters(), *inputs])


def with_any_threads(monkeypatch, module, compute, inputs):
    monkeypatch.setattr("inp_lightning.nn.threads.LEAST_SHARED_WORK", 0)
    found = []
    for count in (1, 2, 2, 3):
        monkeypatch.setattr("inp_lightning.nn.threads.thread_count", lambda count=count: count)
        found.append(values_and_gradients(module, compute, inputs))
    torch.testing.assert_close(found[1:], found[:1] * 3, rtol=0, atol=0)
    return found[0]


def assert_both_paths_agree(decoder, roll, inputs, module, monkeypatch):
    compiled = with_any_threads(monkeypatch, decoder, roll, inputs)
    assert re.search("_Paths|_Pool", str(graph_of(compiled[0].grad_fn)))
    monkeypatch.setattr(
        f"inp_lightning.surrogates.stack.components.{module}.can_compile", lambda tensor: False
    )
    for ours, plain in zip(compiled, values_and_gradients(decoder, roll, inputs), strict=True):
        assert plain.abs().max() > 0
        torch.testing.assert_close(ours, plain, rtol=1e-3, atol=1e-4 * float(plain.detach().abs().max()))


def graph_of(node):
    return [node, *(graph_of(earlier) for earlier, _ in node.next_functions if earlier)]


def observed_state_decoder(scenarios, outputs):
    torch.manual_seed(0)
    decoder = ObservedStateDecoder(2, 3, 2, DAYS, outputs, width=7, features=5)
    curves = torch.rand(scenarios, DAYS, outputs)
    states = decoder.states_along(curves[:, 0], curves)
    decoder.fit_scales(states, curves, torch.arange(outputs) == 0, known_start=False)
    for weight in decoder.parameters():
        weight.data += 0.2 * torch.randn_like(weight)
    return decoder, states


@pytest.mark.parametrize(
    ("scenarios", "outputs", "days", "horizon", "timed"),
    [(3, 1, range(DAYS), 0.5, 1), (21, 3, range(100), 1, 0), (3, 2, [0, 1, 2, 4, 7, 11, 12, 20], 0.6, 1)],
)
def test_the_latent_state_rollout(scenarios, outputs, days, horizon, timed, monkeypatch):
    torch.manual_seed(0)
    decoder = LatentStateDecoder(2, 3, 2, days, outputs, timed)
    decoder.fit_scales(torch.rand(scenarios, len(days), outputs), torch.arange(outputs) != 1)
    decoder.last.data *= 3
    shapes = [(3,), (len(days), 2), (len(days), 1)][: 2 + timed]
    inputs = [torch.randn(scenarios, *shape, requires_grad=True) for shape in shapes]

    def roll(static, exogenous, *timed):
        return decoder.roll(decoder.embed(static, EVERYONE), exogenous, EVERYONE, horizon, *timed)

    assert_both_paths_agree(decoder, roll, inputs, "latent_state.decoder", monkeypatch)


def test_the_flux_rollout(monkeypatch):
    torch.manual_seed(0)
    decoder, curves = FluxDecoder(2, 3, outputs=5, fluxes=3), torch.rand(21, DAYS, 5)
    decoder.fit_scales(curves.roll(1, 1), curves, torch.arange(5) != 1)
    decoder.whitening += torch.eye(9)
    for weight in decoder.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    inputs = [
        torch.rand(shape, requires_grad=True) for shape in [(2, 21, DAYS, 3), (2, 21, DAYS, 1), (21, 5)]
    ]
    assert (decoder.roll(Drivers(*inputs), EVERYONE) == decoder.limits[0]).any()
    assert_both_paths_agree(
        decoder, lambda *given: decoder.roll(Drivers(*given), EVERYONE), inputs, "fluxes.decoder", monkeypatch
    )


@pytest.mark.parametrize(("nodes", "fields"), [(5, 1), (150, 2)])
def test_the_graph_rollout(nodes, fields, monkeypatch):
    torch.manual_seed(0)
    graph = Graph(torch.randint(nodes, (2, 2 * nodes)).numpy(), torch.rand(2 * nodes).numpy(), np.ones(nodes))
    rule = NodeRule(2, Neighbours(graph), fields, inputs=3, steps=6)
    rule.last.data *= 10
    logs = torch.randn(3, fields, nodes).index_fill(2, torch.tensor(0), -30)  # past the state's limit
    inputs = [logs.requires_grad_(), torch.randn(3, 6, 3, nodes, requires_grad=True)]
    used = torch.tensor([[1, 0, 1], [1, 1, 1]])[..., None, None, None]
    assert_both_paths_agree(rule, lambda *given: rule(*given) * used, inputs, "graph.decoder", monkeypatch)


@pytest.mark.parametrize("nodes", [3, 40])
def test_pooling_by_shares(nodes, monkeypatch):
    torch.manual_seed(0)
    graph = Graph(torch.randint(nodes, (2, 2 * nodes)).numpy(), np.ones(2 * nodes), 1 + np.arange(nodes))
    shares, covariates = NodeShares(2, graph, covariates=3), torch.randn(5, DAYS, nodes, 3)
    for weight in shares.parameters():
        weight.data.normal_()
    inputs = [torch.randn(5, nodes, 3, requires_grad=True)]

    def pool(first_logs):
        return shares.pool(first_logs, covariates, torch.tensor(graph.node_share).float())

    assert_both_paths_agree(shares, pool, inputs, "fluxes.node_shares", monkeypatch)


def plain_misfit(paths, given):
    curves, is_count = given.curves, given.non_negative
    roots = (curves.clamp(min=0) + given.cushion).sqrt()
    errors = (paths - curves) / roots
    if given.log_ceiling is not None:
        levels = bounded_exp(paths, given.log_ceiling)
        shortfall = (FAR_TOO_LOW * curves.clamp(min=1e-20) / levels).log().relu() * curves.clamp(min=0).sqrt()
        assert shortfall.any() and (paths > given.log_ceiling).any()
        errors = 2 * ((levels + given.cushion).sqrt() - roots) - given.revival * shortfall
    errors = torch.where(is_count, errors, paths - curves) / given.spread
    weights = given.evidence * given.context[..., None, None]
    sizes = (errors.square() + HUBER_WIDTH**2).sqrt()
    return ((sizes * weights).sum((1, 2)) / weights.sum((1, 2))).log().mean(1).sum()


@pytest.mark.parametrize(("scenarios", "log_ceiling"), [(5, None), (37, torch.zeros(3))])
def test_a_compiled_misfit_is_that_of_the_paths(scenarios, log_ceiling, monkeypatch):
    decoder, states = observed_state_decoder(scenarios, 3)
    curves, evidence = torch.randn(2, scenarios, DAYS, 3)
    known = 30 * curves, evidence.relu(), torch.arange(scenarios) % 3 != torch.arange(2)[:, None]
    given = ProfileLikelihood(*known, torch.arange(3) != 1, torch.rand(3) + 0.5, 0.03, log_ceiling, 0.7)
    inputs = [torch.randn(shape, requires_grad=True) for shape in [(scenarios, 3), (2, scenarios, DAYS, 2)]]

    def rollout(static, exogenous):
        return decoder.rollout(decoder.rule(static, exogenous, EVERYONE), states[:, ::7], 7)

    ours = with_any_threads(monkeypatch, decoder, lambda *each: rollout(*each).misfit(given), inputs)
    plain = values_and_gradients(decoder, lambda *each: plain_misfit(rollout(*each).paths(), given), inputs)
    for found, expected in zip(ours, plain, strict=True):
        torch.testing.assert_close(
            found, expected, rtol=1e-3, atol=1e-4 * float(expected.detach().abs().max())
        )


@pytest.mark.parametrize(("scenarios", "outputs", "length"), [(3, 1, DAYS), (21, 3, 1), (16, 2, 7)])
def test_the_observed_state_rollout(scenarios, outputs, length, monkeypatch):
    decoder, states = observed_state_decoder(scenarios, outputs)
    inputs = [torch.randn(shape, requires_grad=True) for shape in [(scenarios, 3), (2, scenarios, DAYS, 2)]]

    def roll(static, exogenous, starts):
        return decoder.roll(decoder.rule(static, exogenous, EVERYONE), starts, length)

    inputs.append(states[:, ::length].clone().requires_grad_())
    assert_both_paths_agree(decoder, roll, inputs, "observed_state.decoder", monkeypatch)


def test_a_day_of_the_observed_state_decoder_is_linear_in_the_latent():
    decoder, states = observed_state_decoder(4, 2)
    decoder.limits = torch.tensor([[-1e9] * 2, [1e9] * 2])
    inputs = torch.randn(4, 3), torch.randn(1, 4, DAYS, 2), slice(1, 2)
    design = decoder.design(decoder.rule(*inputs), states)
    latent = torch.randn(1, 2, design.shape[-1])
    plain, moved = (decoder.roll(decoder.rule(*inputs, offset), states, 1)[0] for offset in (None, latent))
    expected = torch.einsum("osdw,ow->sdo", design, latent[0])
    torch.testing.assert_close(moved - plain, expected, atol=1e-4, rtol=1e-3)

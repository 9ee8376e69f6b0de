"""The compiled rollouts against the plain torch ones."""

import pytest
import torch

from inp_lightning.surrogates.stack.components.latent_state.decoder import LatentStateDecoder
from inp_lightning.surrogates.stack.components.observed_state.decoder import ObservedStateDecoder

EVERYONE = slice(None)
DAYS = 19


def values_and_gradients(decoder, roll, inputs):
    path = roll(*inputs)
    direction = torch.randn(path.shape, generator=torch.Generator().manual_seed(1))
    return path, *torch.autograd.grad((path * direction).sum(), [*decoder.parameters(), *inputs])


def assert_both_paths_agree(decoder, roll, inputs, module, monkeypatch):
    compiled = values_and_gradients(decoder, roll, inputs)
    assert "_Rollout" in str(graph_of(compiled[0].grad_fn))
    monkeypatch.setattr(
        f"inp_lightning.surrogates.stack.components.{module}.decoder.can_compile", lambda tensor: False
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


@pytest.mark.parametrize(("scenarios", "outputs"), [(3, 1), (21, 3)])
def test_the_latent_state_rollout(scenarios, outputs, monkeypatch):
    torch.manual_seed(0)
    decoder = LatentStateDecoder(2, 3, 2, range(DAYS), outputs)
    decoder.fit_scales(torch.rand(scenarios, DAYS, outputs), torch.arange(outputs) != 1)
    decoder.last.data *= 3
    inputs = [torch.randn(shape, requires_grad=True) for shape in [(scenarios, 3), (scenarios, DAYS, 2)]]

    def roll(static, exogenous):
        return decoder.roll(decoder.embed(static, EVERYONE), exogenous, EVERYONE)

    assert_both_paths_agree(decoder, roll, inputs, "latent_state", monkeypatch)


@pytest.mark.parametrize(("scenarios", "outputs", "length"), [(3, 1, DAYS), (21, 3, 1), (16, 2, 7)])
def test_the_observed_state_rollout(scenarios, outputs, length, monkeypatch):
    decoder, states = observed_state_decoder(scenarios, outputs)
    inputs = [torch.randn(shape, requires_grad=True) for shape in [(scenarios, 3), (2, scenarios, DAYS, 2)]]

    def roll(static, exogenous, starts):
        return decoder.roll(decoder.rule(static, exogenous, EVERYONE), starts, length)

    inputs.append(states[:, ::length].clone().requires_grad_())
    assert_both_paths_agree(decoder, roll, inputs, "observed_state", monkeypatch)


def test_threads_change_no_bit_of_a_rollout(monkeypatch):
    decoder, states = observed_state_decoder(21, 2)
    inputs = [torch.randn(shape, requires_grad=True) for shape in [(21, 3), (2, 21, DAYS, 2)]]

    def roll(static, exogenous):
        return decoder.roll(decoder.rule(static, exogenous, EVERYONE), states[:, :1], DAYS)

    found = []
    for count in (1, 2, 2, 2):
        monkeypatch.setattr("inp_lightning.nn.threads.thread_count", lambda count=count: count)
        found.append(values_and_gradients(decoder, roll, inputs))
    torch.testing.assert_close(found[1:], found[:1] * 3, rtol=0, atol=0)


def test_a_day_of_the_observed_state_decoder_is_linear_in_the_latent():
    decoder, states = observed_state_decoder(4, 2)
    decoder.limits = torch.tensor([[-1e9] * 2, [1e9] * 2])
    inputs = torch.randn(4, 3), torch.randn(1, 4, DAYS, 2), slice(1, 2)
    design = decoder.design(decoder.rule(*inputs), states)
    latent = torch.randn(1, 2, design.shape[-1])
    plain, moved = (decoder.roll(decoder.rule(*inputs, offset), states, 1)[0] for offset in (None, latent))
    expected = torch.einsum("osdw,ow->sdo", design, latent[0])
    torch.testing.assert_close(moved - plain, expected, atol=1e-4, rtol=1e-3)

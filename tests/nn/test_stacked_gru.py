import pytest
import torch
from torch import nn

from inp_lightning.nn.stacked_gru import AutoregressiveGRU, StackedGRU

DAYS, BATCH, WIDTH, OUTPUTS = 5, 3, 4, 2


def torch_gru(stack, drive, state=None):
    """torch's own GRU on the stack's weights. Its first layer passes the drive through unchanged."""
    weights = {}
    for layer, from_input in enumerate([torch.eye(3 * WIDTH).double(), *stack.from_below]):
        proposal, reset, update, recalled = stack.bias[layer]
        weights |= {
            f"weight_ih_l{layer}": from_input.T.roll(-WIDTH, 0),  # torch puts the proposal last
            f"bias_ih_l{layer}": torch.cat([reset, update, proposal]),
            f"weight_hh_l{layer}": stack.from_state[layer].T,
            f"bias_hh_l{layer}": torch.cat([0 * reset, 0 * update, recalled]),
        }
    gru = nn.GRU(3 * WIDTH, WIDTH, len(stack.bias)).double()
    return torch.func.functional_call(gru, weights, (drive, state))


def assert_same_values_and_gradients(ours, theirs, sources):
    direction = torch.randn_like(ours)
    torch.testing.assert_close(ours, theirs)
    sources = [source for source in sources if source.numel()]
    torch.testing.assert_close(*(torch.autograd.grad(each, sources, direction) for each in (ours, theirs)))


@pytest.fixture
def drive():
    torch.manual_seed(0)
    return torch.randn(DAYS, BATCH, 3 * WIDTH, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("layers", [1, 3])
def test_the_stack_equals_torchs_gru(layers, drive):
    stack = StackedGRU(WIDTH, layers).double()
    assert_same_values_and_gradients(stack(drive), torch_gru(stack, drive)[0], [drive, *stack.parameters()])


@pytest.mark.parametrize("layers", [1, 3])
def test_the_rollout_equals_torchs_gru_fed_its_own_output(layers, drive):
    gru = AutoregressiveGRU(WIDTH, layers, OUTPUTS).double()
    start = torch.randn(BATCH, OUTPUTS, dtype=torch.float64, requires_grad=True)
    step_size = torch.tensor([0.5, 2.0], dtype=torch.float64)
    outputs, state = [start], None
    for today in drive:
        top, state = torch_gru(gru.stack, (today + gru.feedback(outputs[-1]))[None], state)
        outputs.append(outputs[-1] + step_size * gru.change(top[0]))
    sources = [drive, start, *gru.parameters()]
    assert_same_values_and_gradients(gru(drive, start, step_size), torch.stack(outputs[1:]), sources)

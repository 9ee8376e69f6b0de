import pytest
import torch

from inp_lightning.nn.members import clip_by_member
from inp_lightning.nn.soap import SOAP


def least_squares_error(optimiser):
    """How far from a known solution it ends, in a narrow valley that no axis follows."""
    torch.manual_seed(0)
    inputs = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
    truth, weight = torch.randn(2, 8, 3), torch.zeros(2, 8, 3, requires_grad=True)
    optimizer = optimiser([weight], lr=0.1)
    for step in range(300):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
        optimizer.zero_grad()
        (inputs[torch.randperm(200)[:32]] @ (weight - truth)).square().mean().backward()
        optimizer.step()
    return float((weight.detach() - truth).abs().max())


def test_soap_solves_an_ill_conditioned_problem_that_adam_does_not():
    assert least_squares_error(SOAP) < 0.02
    assert least_squares_error(torch.optim.Adam) > 0.2


def test_a_runaway_member_costs_the_others_nothing():
    own = torch.zeros(3, 2, 1)
    own.grad = torch.tensor([[[0.3], [0.4]], [[30.0], [40]], [[torch.nan], [torch.inf]]])
    clip_by_member([own])
    torch.testing.assert_close(own.grad[..., 0], torch.tensor([[0.3, 0.4], [0.6, 0.8], [0, 0]]))


def plain_directions(gradients, refresh, decay=0.95):
    """The paper's algorithm for one matrix, in double precision."""
    first, *later = gradients.double()
    rows, columns, mean, square = first @ first.T, first.T @ first, 0, 0
    for step, gradient in enumerate(later, 1):
        if (step - 1) % refresh == 0:
            left, right = (torch.linalg.eigh(side).eigenvectors for side in (rows, columns))
        rows, columns = (
            rows.lerp(gradient @ gradient.T, 1 - decay),
            columns.lerp(gradient.T @ gradient, 1 - decay),
        )
        mean = 0.9 * mean + 0.1 * gradient
        square = decay * square + (1 - decay) * (left.T @ gradient @ right) ** 2
        scaled = left.T @ mean @ right / (1 - 0.9**step) / (square / (1 - decay**step)).sqrt()
        yield left @ scaled.clamp(-3, 3) @ right.T


@pytest.mark.parametrize("shape", [(1, 2), (5, 4), (16, 17), (34, 33)])
def test_the_compiled_step_is_the_papers(shape):
    """The matrices are nearly square, or the first bases would be arbitrary."""
    gradients = torch.randn(9, 2, *shape, generator=torch.Generator().manual_seed(0))
    weight = torch.zeros(2, *shape, requires_grad=True)
    optimizer = SOAP([weight], lr=1, refresh=3)
    for weight.grad in gradients:
        optimizer.step()
    expected = torch.stack([-sum(plain_directions(own, refresh=3)) for own in gradients.unbind(1)])
    torch.testing.assert_close(weight.detach(), expected.float(), atol=0.01, rtol=0)

"""`pointwise` gives a plain loop's values, and FLGaussNewton gets plain autograd's Jacobian."""

import pytest
import torch
from torch import nn
from torch.func import grad, hessian

from tests.shared.support import close, variable
from torch_fl import FLGaussNewton, pointwise
from torch_fl._core.autograd.rows import Differentiator

POINTS = torch.linspace(-1, 1, 20, dtype=torch.float64).view(10, 2).sin()


def network(outputs=1):
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, outputs)).double()


def looped(function, model, points):
    def one(x):
        value = function(model, x)
        return value if torch.is_tensor(value) else torch.cat([v.flatten() for v in value])

    return torch.stack([one(x) for x in points])


def laplacian(u, x):
    return hessian(lambda x: u(x)[0])(x).trace()


def first(u, x):
    return u(x)[0]


def in_place(each, net, k):
    values = each(first, net, POINTS)
    values -= POINTS[:, 0]
    values[3] = 2 * values[4]
    return values


USES = {
    "second derivatives": lambda each, net, k: each(laplacian, net, POINTS),
    "several outputs": lambda each, net, k: each(lambda u, x: u(x), net, POINTS),
    "a tuple": lambda each, net, k: each(lambda u, x: (laplacian(u, x), u(x)), net, POINTS),
    "a coefficient": lambda each, net, k: each(lambda u, x: k.exp() * u(x) - k[0], net, POINTS),
    "two evaluations": lambda each, net, k: each(lambda u, x: u(x) - u(-x), net, POINTS),
    "joined": lambda each, net, k: torch.cat(
        [each(first, net, POINTS).sin() * k[1], each(laplacian, net, POINTS[:7]), k - 1]
    ),
    "mixed across points": lambda each, net, k: each(first, net, POINTS).cumsum(0).diff()[::2],
    "beside the bare model": lambda each, net, k: each(first, net, POINTS) * net(POINTS)[:, 1],
    "a weight inside": lambda each, net, k: each(lambda u, x: u(x) * u[0].bias[0], net, POINTS),
    "points that move": lambda each, net, k: each(first, net, POINTS * k),
    "nested": lambda each, net, k: each(first, net, each(lambda u, x: u(x), net, POINTS)),
    "in place": in_place,
}


def jacobian_that_a_step_uses(params, residuals):
    optimizer = FLGaussNewton(params)
    optimizer.backward(residuals)
    (part,) = optimizer._run.held.current().extras
    return part.rows * residuals.numel() ** 0.5


def plain_jacobian(params, residuals):
    options = {"retain_graph": True, "materialize_grads": True}
    rows = (torch.autograd.grad(value, params, **options) for value in residuals.flatten())
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("is_frozen", [False, True])
def test_values_and_jacobian_are_those_of_a_loop(use, is_frozen):
    net, k = network(2), variable([0.3, -0.8])
    net[2].weight.requires_grad_(not is_frozen)
    params = [p for p in (k, *net.parameters()) if p.requires_grad]
    ours, plain = (USES[use](each, net, k) for each in (pointwise, looped))
    close(ours, plain, 1e-12)
    close(jacobian_that_a_step_uses(params, ours), plain_jacobian(params, plain), 1e-11)


@pytest.mark.parametrize("use", ["second derivatives", "a tuple", "a coefficient", "joined"])
def test_no_row_takes_a_pass_over_the_batch(use, monkeypatch):
    monkeypatch.delattr(Differentiator, "rows")
    net, k = network(2), variable([0.3, -0.8])
    residuals = USES[use](pointwise, net, k)
    assert jacobian_that_a_step_uses([k, *net.parameters()], residuals).any(1).all()


def test_any_optimizer_can_use_it():
    net = network()
    ours, plain = (each(laplacian, net, POINTS).square().mean() for each in (pointwise, looped))
    close(*(plain_jacobian(list(net.parameters()), loss) for loss in (ours, plain)))


def test_a_function_that_changes_before_backward_gets_the_right_jacobian_slowly():
    net = network()
    slope = lambda u, x: grad(lambda x: u(x)[0])(x)  # noqa: E731
    parts = [pointwise(lambda u, x: slope(u, x)[axis], net, POINTS) for axis in (0, 1)]  # noqa: B023
    expected = plain_jacobian(list(net.parameters()), torch.cat(parts))
    with pytest.warns(RuntimeWarning, match="slow way"):
        close(jacobian_that_a_step_uses(list(net.parameters()), torch.cat(parts)), expected)


class Meddling(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        self.last = self.layer(x)
        return self.last


def twice():
    layer = nn.Linear(2, 2)
    return nn.Sequential(layer, nn.Tanh(), layer)


def tied():
    net = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 2))
    net[2].weight = net[0].weight
    return net


@pytest.mark.parametrize("build", [twice, tied, Meddling])
def test_the_model_is_left_as_it_was(build):
    def contents():
        held = [*net.parameters(), *net.buffers(), *net.modules()]
        return list(map(id, held)), [set(vars(module)) for module in net.modules()]

    net = build().double()
    before, buffers = contents(), [buffer.clone() for buffer in net.buffers()]
    params = list(net.parameters())
    ours = jacobian_that_a_step_uses(params, pointwise(first, net, POINTS))
    with pytest.raises(ZeroDivisionError):
        pointwise(lambda u, x: u(x) + 1 / 0, net, POINTS)
    assert contents() == before and all(map(torch.equal, net.buffers(), buffers))
    close(ours, plain_jacobian(params, looped(first, net, POINTS)), 1e-12)


@pytest.mark.parametrize(
    "model",
    [
        lambda k, t: k[0] * torch.sinc(k[1] * t),
        lambda k, t: (k[0] * t + k[1]).logcumsumexp(0),
        lambda k, t: (k * t[:, None]).std(1),
        lambda k, t: (k * t[:, None]).norm(dim=1),
        lambda k, t: (k[0] + k[1] * t).cumprod(0),
    ],
)
def test_first_derivatives_are_enough(model):
    k, times = variable([0.3, -0.8]), torch.arange(9).double() / 8
    close(jacobian_that_a_step_uses([k], model(k, times)), plain_jacobian([k], model(k, times)))


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="nn.Module"):
        pointwise(first, torch.sin, POINTS)
    with pytest.raises(ValueError, match="at least one row"):
        pointwise(first, network(), POINTS[:0])
    with pytest.raises(TypeError, match="must return a tensor"):
        pointwise(lambda u, x: 1.0, network(), POINTS)
    with pytest.raises(RuntimeError, match="torch.where for an if"):
        pointwise(lambda u, x: u(x) if x[0] > 0 else -u(x), network(), POINTS)

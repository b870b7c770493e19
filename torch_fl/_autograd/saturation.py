"""Finds the variables whose effect passes through the flat tail of an exp, a tanh or their like."""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .._torch_internals import Node, incoming, is_a_power_of_a_number, operation
from .graph import Survey, nodes

# Their true slope is never 0. That of a relu or a clamp is, so those make true flat minima.
_SATURATING = {"Exp", "Exp2", "Expm1", "Cosh", "Sinh", "Tanh", "Sigmoid", "Erf", "Erfc", "Atan"}
_SATURATING |= {"Softplus", "LogSigmoid", "Gelu", "Silu", "Elu"}


def saturated_gradient(objective: Tensor, x: Tensor) -> Tensor:
    """Return the gradient of a random mix of the arguments at which such functions are saturated.

    A move that is orthogonal to it leaves all those arguments as they are.
    """
    graph = list(nodes([objective]))
    saturating = list(filter(_is_saturating, graph))
    survey = Survey([objective], graph)
    if not saturating or survey.compiled or survey.reentrant:  # these allow no partial pass
        return torch.zeros_like(x)
    generator = torch.Generator().manual_seed(0)
    arguments = [GradientEdge(*node.next_functions[0]) for node in saturating]
    weights = [_weights(node, generator, x.device) for node in saturating]
    (gradient,) = torch.autograd.grad(arguments, x, weights, retain_graph=True, allow_unused=True)
    return torch.zeros_like(x) if gradient is None else gradient


def _is_saturating(node: Node) -> bool:
    return operation(node) in _SATURATING or is_a_power_of_a_number(node)


def _weights(node: Node, generator: torch.Generator, device: torch.device) -> Tensor:
    """Return a weight for each entry of the node's argument, which is 0 unless it is saturated."""
    shape, dtype = incoming(node)[0]
    # Uneven weights keep the terms of a sum from cancelling.
    weights = 0.5 + torch.rand(shape, generator=generator, device="cpu")
    weights = weights.to(device, dtype)
    slopes = node(weights).abs()
    least = torch.finfo(dtype).eps ** (1 / 3)
    # A huge slope counts too, because 1 / (1 + exp(z)) is flat where exp(z) is steep.
    is_moderate = (slopes > least) & (slopes < 1 / least)
    return weights * ~is_moderate

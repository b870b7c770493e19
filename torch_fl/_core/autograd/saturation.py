"""Finds the variables whose effect passes through the flat tail of an exp, a tanh or their like."""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..torch_internals import Node, incoming, is_a_power_of_a_number, operation
from .graph import Survey, nodes

# Their true slope is never 0. That of a relu or a clamp is, so those make true flat minima.
_SATURATING = {"Exp", "Exp2", "Expm1", "Cosh", "Sinh", "Tanh", "Sigmoid", "Erf", "Erfc", "Atan"}
_SATURATING |= {"Softplus", "LogSigmoid", "Gelu", "Silu", "Elu"}
_MIXES = 4  # so that the terms of a move do not cancel in all of them by chance


def saturated_gradients(objective: Tensor, x: Tensor) -> Tensor:
    """Return the gradients of a few random mixes of the arguments at which functions saturate.

    A move that is orthogonal to them leaves all those arguments as they are.
    """
    gradients = x.new_zeros(_MIXES, *x.shape)
    graph = list(nodes([objective]))
    saturating = list(filter(_is_saturating, graph))
    survey = Survey([objective], graph)
    if not saturating or survey.compiled or survey.reentrant:  # these allow no partial pass
        return gradients
    arguments = [GradientEdge(*node.next_functions[0]) for node in saturating]
    masks = [_saturated_entries(node, x.device) for node in saturating]
    if not any(mask.any() for mask in masks):
        return gradients
    generator = torch.Generator().manual_seed(0)
    for gradient in gradients:
        weights = [
            mask * torch.randn(mask.shape, generator=generator, device="cpu").to(mask)
            for mask in masks
        ]
        (mix,) = torch.autograd.grad(arguments, x, weights, retain_graph=True, allow_unused=True)
        if mix is not None:
            gradient.copy_(mix)
    return gradients


def _is_saturating(node: Node) -> bool:
    return operation(node) in _SATURATING or is_a_power_of_a_number(node)


def _saturated_entries(node: Node, device: torch.device) -> Tensor:
    """Return 1 for each entry of the node's argument at which it is saturated, and else 0."""
    shape, dtype = incoming(node)[0]
    slopes = node(torch.ones(shape, dtype=dtype, device=device)).abs()
    least = torch.finfo(dtype).eps ** (1 / 3)
    # A huge slope counts too, because 1 / (1 + exp(z)) is flat where exp(z) is steep.
    is_moderate = (slopes > least) & (slopes < 1 / least)
    return (~is_moderate).to(dtype)

"""A dense Hessian, and a positive definite metric from it."""

import math
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.autograd.graph import Survey
from torch_fl._core.autograd.rows import one_hot
from torch_fl._core.autograd.traceless import buffers_kept, nested_backward
from torch_fl._core.autograd.zeros import defined
from torch_fl._core.constraints.evaluation import Evaluation
from torch_fl._core.optimizer.recorder import Recorder
from torch_fl._core.parameters.space import Space
from torch_fl._core.types import Array, NonFiniteError

from .subproblem import Model

_NO_SECOND_DERIVATIVE = (
    "FLNewton needs second derivatives, which this model does not give: compiled models, reentrant "
    "checkpoints, fused attention and most custom functions have none. Use "
    "FLQuasiNewton."
)


def dense(recorder: Recorder, evaluation: Evaluation, weights: Array, space: Space) -> Tensor:
    """The Hessian of the loss plus `weights` times the constraints."""
    rows = defined(lambda: _rows(recorder, evaluation, weights, space))
    if not math.isfinite(space.norm([rows])):
        raise NonFiniteError("the Hessian")
    return (rows.double() + rows.T) / 2


def _rows(recorder: Recorder, evaluation: Evaluation, weights: Array, space: Space) -> Tensor:
    outputs, cotangents = evaluation.lagrangian(evaluation.on_rows(weights))
    survey = Survey(outputs)
    if survey.compiled or survey.reentrant:
        raise ValueError(_NO_SECOND_DERIVATIVE)
    # A backward that leaves torch would drop its second derivative without a word.
    cotangents = [cotangent.requires_grad_() for cotangent in cotangents]
    try:
        with torch.enable_grad(), buffers_kept(survey.replays), ExitStack() as hooks:
            hooks.enter_context(nested_backward(survey, _refuse))
            for node in survey.python_functions:
                hooks.enter_context(node.register_hook(_insist_on_a_graph))
            grads = torch.autograd.grad(
                outputs, space.params, cotangents, create_graph=True, allow_unused=True
            )
            gradient = space.flatten(grads)
        seeds = one_hot([gradient], np.arange(space.size), np.ones(space.size))
        return recorder.averaged_rows([gradient], space.size, seeds, space).matrix
    except RuntimeError as error:
        raise ValueError(_NO_SECOND_DERIVATIVE) from error


def _refuse(*_: object) -> None:
    raise ValueError(_NO_SECOND_DERIVATIVE)


def _insist_on_a_graph(results: Sequence[Tensor | None], _: object) -> None:
    if not any(result is not None and result.requires_grad for result in results):
        raise ValueError(_NO_SECOND_DERIVATIVE)


def convexified(hessian: Tensor, model: Model, values: Array) -> tuple[Tensor, Model]:
    """R with R Rᵀ = B⁻¹, for a positive definite B that changes the step as little as it can.

    Only the curvature along the active constraints decides a step. So B first gains curvature
    across them, for which the returned model's gradient makes up. What is still flat or negative
    gets the size of its eigenvalue, or enough to keep the step within reach.
    """
    space = model.jacobian.space
    flat = max(1e-11, space.eps)
    normals, distances = _active_normals(model, values)
    curvatures, axes, stiffness = stiffened(hessian, normals, flat)
    if stiffness:
        model = model._replace(tilt=(stiffness * distances @ normals).to(model.gradient))
    size = float(torch.linalg.matrix_norm(hessian, 2) if stiffness else curvatures.abs().max())
    slope = model.stationarity(model.gradient) / (10 * (1 + space.norm(space.params)))
    floor = max(slope, 100 * flat * size) or 1.0
    curvatures = torch.where(
        curvatures > flat * size, curvatures, curvatures.abs().clamp(min=floor)
    )
    return axes * curvatures.rsqrt(), model


def stiffened(hessian: Tensor, normals: Tensor, flat: float) -> tuple[Tensor, Tensor, float]:
    """The eigenvalues and axes of `hessian` + ρ NᵀN, and ρ: the first that leaves none negative."""
    curvatures, axes = torch.linalg.eigh(hessian)
    size, stiffness = float(curvatures.abs().max()), 0.0
    if len(normals) and curvatures[0] <= flat * size:
        for stiffness in (0.01 * size, size, 100 * size):
            curvatures, axes = torch.linalg.eigh(hessian + stiffness * normals.T @ normals)
            if curvatures[0] > -flat * size:
                break
    return curvatures, axes, stiffness


def _active_normals(model: Model, values: Array) -> tuple[Tensor, Tensor]:
    """Unit gradients of the constraints and bounds that bind, and how far each is violated."""
    rows, mix = model.jacobian.rows.double(), model.jacobian.mix
    if mix is not None:
        rows = torch.from_numpy(mix).to(rows) @ rows
    lengths = rows.norm(dim=1)
    active = torch.from_numpy(model.equality | (model.weights > 0)).to(rows.device) & (lengths > 0)
    normals = rows[active] / lengths[active, None]
    distances = torch.from_numpy(values).to(rows)[active] / lengths[active]
    if model.room is not None:
        down, up = model.room
        pressed = ((down > -1e-12) & (model.gradient > 0)) | ((up < 1e-12) & (model.gradient < 0))
        walls = torch.diag(pressed.to(rows))[pressed]
        normals, distances = torch.cat([normals, walls]), torch.cat([distances, 0 * walls[:, 0]])
    return normals, distances

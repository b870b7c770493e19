"""The Lagrangian's dense Hessian, by differentiating the backward pass."""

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

_NO_SECOND_DERIVATIVE = (
    "FLNewton needs second derivatives, which this model does not give: compiled models, reentrant "
    "checkpoints, fused attention and most custom functions have none. Use "
    "FLQuasiNewton."
)


def lagrangian_hessian(
    recorder: Recorder, evaluation: Evaluation, multipliers: Array, space: Space
) -> Tensor:
    """Return the Hessian of f + λᵀh, as a symmetric matrix in float64."""
    rows = defined(lambda: _hessian_rows(recorder, evaluation, multipliers, space))
    if not math.isfinite(space.norm([rows])):
        raise NonFiniteError("the Hessian")
    return (rows.double() + rows.T) / 2


def _hessian_rows(
    recorder: Recorder, evaluation: Evaluation, multipliers: Array, space: Space
) -> Tensor:
    """Return the Jacobian of ∇L, or raise ValueError if the graph has no second derivative."""
    outputs, cotangents = evaluation.lagrangian(evaluation.on_rows(multipliers))
    survey = Survey(outputs)
    if survey.compiled or survey.reentrant:
        raise ValueError(_NO_SECOND_DERIVATIVE)

    # A custom backward that leaves torch drops its second derivative silently. With cotangents
    # that require a gradient, it gives itself away by results that do not.
    cotangents = [cotangent.requires_grad_() for cotangent in cotangents]
    try:
        with torch.enable_grad(), buffers_kept(survey.replays), ExitStack() as hooks:
            hooks.enter_context(nested_backward(survey, _refuse))
            for node in survey.python_functions:
                hooks.enter_context(node.register_hook(_refuse_detached_results))
            grads = torch.autograd.grad(
                outputs, space.params, cotangents, create_graph=True, allow_unused=True
            )
            gradient = space.flatten(grads)
        unit_vectors = one_hot([gradient], np.arange(space.size), np.ones(space.size))
        return recorder.averaged_rows([gradient], space.size, unit_vectors, space).matrix
    except RuntimeError as error:
        raise ValueError(_NO_SECOND_DERIVATIVE) from error


def _refuse(*_: object) -> None:
    raise ValueError(_NO_SECOND_DERIVATIVE)


def _refuse_detached_results(results: Sequence[Tensor | None], _: object) -> None:
    if not any(result is not None and result.requires_grad for result in results):
        raise ValueError(_NO_SECOND_DERIVATIVE)

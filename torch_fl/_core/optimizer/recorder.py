"""The autograd work of `backward`, on one process or many."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autograd import traceless
from ..autograd.graph import Survey, reaches
from ..autograd.rows import Differentiator, Rows, Seeds, explained_failures, one_hot
from ..autograd.zeros import defined
from ..constraints.constraint import Constraints
from ..constraints.evaluation import Evaluation, evaluate
from ..constraints.scores import ScoreWatch
from ..parameters.exchange import Exchange
from ..parameters.replicas import Replicas
from ..parameters.space import Groups, Space
from ..types import Indices, NonFiniteError
from .history import History
from .wrappers import callers_ddps, reaching_all_of_ddp, refuse_join, refuse_opacus


class Recorder:
    def __init__(self, replicas: Replicas) -> None:
        self.replicas = replicas
        self._exchange = Exchange(replicas)
        self.differentiator = Differentiator(replicas)
        self.twice_differentiable: dict[frozenset[str], bool] = {}
        self.is_confined = False  # whether to set our own gradients, and touch nothing else
        self.ddps: Any = None  # the model's wrappers, once a call has looked for them
        self.labels: dict[str, list[str]] = {}  # of the declared means' entries
        self.scores = ScoreWatch()
        self._space: tuple[list[Any], Space] | None = None

    def space(self, groups: Groups) -> Space:
        key = [
            [(id(p), p.requires_grad, p.dtype, p.device, p.shape) for p in g["params"]]
            for g in groups
        ]
        if self._space is None or self._space[0] != key:
            self._space = key, Space(groups)
        return self._space[1]

    def check(
        self,
        loss: Tensor,
        ineq: Constraints,
        eq: Constraints,
        space: Space,
        history: History,
        exact: bool,
        is_hidden: bool = False,
    ) -> Evaluation:
        """Check the arguments. Several processes all get the same values, or all fail."""
        is_shared = self.replicas.count > 1
        if is_shared:
            self.ddps = callers_ddps(space) if self.ddps is None else self.ddps
            refuse_join(self.ddps)
        try:
            refuse_opacus(space.params)
            checked = evaluate(loss, ineq, eq, share_rows=exact)
            if exact and checked.samples:
                raise ValueError(
                    f"Constraint {checked.samples[0].name!r} has an index, which only FLAdam "
                    "takes, or Lagrangian. Use these, or pass all its entries, with observed=."
                )
            if exact and checked.soft:
                raise ValueError(
                    f"Constraint {checked.soft[0]!r} is soft, which only Lagrangian and FLAdam "
                    "take. Use these, or make it a penalty in the loss."
                )
            history.check(checked)
            for name, unstated in checked.unstated.items():
                self.scores.note(name, unstated)
            # FSDP2's graph ends at gathered copies of the parameters.
            if not (space.sharded or is_hidden):
                _check_connected(checked, space, history)
            for name, label in checked.labellers.items():
                if name not in history.watch.labels:
                    self.labels[name] = label()
            checked.labellers = {}  # they hold the graph
        except BaseException:
            if is_shared:
                self._exchange.refuse(space)
            raise
        if is_shared:
            self._exchange.share(checked, space)
            if exact or space.device.type == "cpu":  # or else the step reads it, with the rest
                checked.read()
        return checked

    def rows(self, evaluation: Evaluation, ids: Indices, space: Space, scale: float) -> Rows:
        layout = evaluation.layout
        seeds = one_hot(evaluation.sources, ids, (evaluation.row_share() * scale)[ids])
        rows = self.averaged_rows(evaluation.sources, len(ids), seeds, space)
        if not math.isfinite(space.norm([rows.matrix])):
            # One infinite derivative spoils all the rows of a batched pass, so look one by one.
            spoilt = np.zeros(layout.size, bool)
            for source, at in zip(evaluation.sources, layout.entries, strict=True):
                alone = self.averaged_rows(
                    [source.sum()], 1, lambda _: [torch.tensor([[scale]], device="cpu")], space
                )
                spoilt[at] = not math.isfinite(space.norm([alone.matrix]))
            culprits = spoilt if spoilt.any() else ~spoilt
            raise NonFiniteError(f"the gradient of {layout.describe(culprits)}")
        if scale != 1:
            rows.matrix.div_(scale)
        return rows

    def backpropagate(
        self, evaluation: Evaluation, weights: Tensor, space: Space, scale: float = 1.0
    ) -> None:
        """The one pass that hooks and DDP see. It frees the graph."""
        outputs, cotangents = evaluation.lagrangian(weights, scale)
        is_partial = self.replicas.count > 1 and evaluation.lacks_some()
        with explained_failures():
            if not self.is_confined:
                with reaching_all_of_ddp(self.ddps) if is_partial else nullcontext():
                    return torch.autograd.backward(outputs, cotangents)
            survey = Survey(outputs)
            grads = defined(lambda: traceless.gradients(outputs, cotangents, space, survey, False))
        for p, grad in zip(space.params, grads, strict=True):
            p.grad = torch.zeros_like(p) if grad is None else grad.to_dense().clone()

    def averaged_rows(
        self, sources: Sequence[Tensor], count: int, seeds: Seeds, space: Space
    ) -> Rows:
        differentiate = partial(self.differentiator.rows, sources, count, seeds, space)
        rows = defined(differentiate) if self.is_confined else differentiate()
        if not space.sharded:
            self.replicas.average_(rows.matrix)
        return rows


def _check_connected(evaluation: Evaluation, space: Space, history: History) -> None:
    for name, source in zip(evaluation.names, evaluation.all_sources, strict=True):
        is_new = name not in history.constraints
        if is_new and source.requires_grad and source.numel() and not reaches(source, space.params):
            raise ValueError(
                f"Constraint {name!r} has no gradient with respect to this optimizer's trainable "
                "parameters. Compute it from them, or pass Constraint(surrogate, measured=value)."
            )

"""Federated training on Flower, under bounds on the clients' losses. Needs the `flower` extra.

Under `FLFedAvg` clients train locally. Under `FLStrategy` they send a gradient, for exact steps.
"""

import logging
import math
import random
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import linearized

try:
    from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
    from flwr.serverapp import Grid
    from flwr.serverapp.strategy import Strategy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_fl.flower needs Flower: install the extra `flower`."
    ) from error

from ._integrations.federated.averaging import FLFedAvg
from ._integrations.federated.clients import (
    Names,
    load_part,
    local_reply,
    part_of,
    reply,
    trainable,
)
from ._integrations.federated.privacy import private_caller
from ._integrations.federated.replies import LOG, usable

__all__ = ["FLFedAvg", "FLStrategy", "local_reply", "reply"]

_STALE_STEPS = 10  # how long the last reply of a connected client that fails stands in for it


class _Reply(NamedTuple):
    loss: float
    gradient: Tensor
    position: Tensor
    step: int


class FLStrategy(Strategy):
    """Minimizes the mean of the clients' losses, with each at most `bound` above that mean.

    Args:
        model: the server's copy, which `optimizer` trains. Only the entries of its `state_dict`
            that are among the initial arrays travel.
        optimizer: a torch_fl optimizer that needs no closure. Its multipliers are named by node.
        fraction_train: the share of the clients asked in a round. They are asked in a random
            order, and the model takes a step each time that all have had their turn.
        min_available_nodes: wait for this many clients before the first round, and later for one.
    """

    _change: Tensor | float = 0.0  # the sum of the changes in the gradients since the last step
    _changed = 0  # and their number
    _names: Names = None

    def __init__(
        self,
        model: nn.Module,
        optimizer: Any,
        bound: float,
        *,
        fraction_train: float = 1.0,
        min_available_nodes: int = 2,
    ) -> None:
        if not (0 < fraction_train <= 1 and 0 <= bound < math.inf):
            raise ValueError(
                f"Need 0 < fraction_train <= 1, bound >= 0; got {fraction_train}, {bound}."
            )
        if not hasattr(optimizer, "multipliers"):
            raise TypeError("optimizer must be one of torch_fl's, such as FLMomentum.")
        self.model, self.optimizer, self.bound = model, optimizer, bound
        self.fraction_train, self.min_available_nodes = fraction_train, min_available_nodes
        self._replies: dict[int, _Reply] = {}
        self._waiting: list[int] = []
        self._asked: list[int] = []
        self._steps = 0

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if wrapper := private_caller():
            raise ValueError(
                f"FLStrategy would void the privacy guarantee of {wrapper}, which clips models and "
                "not gradients or losses. Train without one of the two."
            )
        self._names = load_part(self.model, arrays)
        if not trainable(self.model, self._names):
            raise ValueError("The arrays hold no trainable parameter. Send at least one.")
        needed = 1 if self._steps else self.min_available_nodes
        while len(nodes := list(grid.get_node_ids())) < needed:
            level = logging.WARNING if self._steps else logging.INFO
            LOG.log(level, "Waiting for clients: %d of %d.", len(nodes), needed)
            time.sleep(1)
        # A node that has left may be back under another ID, and must not count twice.
        self._replies = {n: r for n, r in self._replies.items() if n in nodes or self._is_new(r)}
        waiting = self._waiting or random.sample(nodes, len(nodes))
        count = math.ceil(self.fraction_train * len(nodes))
        self._asked = [node for node in waiting[:count] if node in nodes]
        self._waiting = waiting[count:]
        config["server-round"] = server_round
        content = RecordDict({"arrays": arrays, "config": config})
        return [Message(content, node, MessageType.TRAIN) for node in self._asked]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        params = list(trainable(self.model, self._names).values())
        position = nn.utils.parameters_to_vector(params).detach()
        read = usable(server_round, self._asked, replies, lambda _, content: self._read(content))
        for node, (loss, gradient) in read.items():
            if (last := self._replies.get(node)) is not None:
                self._change = self._change + gradient - last.gradient
                self._changed += 1
            self._replies[node] = _Reply(loss, gradient, position, self._steps)
        if self._waiting or not any(map(self._is_new, self._replies.values())):
            return part_of(self.model, self._names), None
        self._step(params, position)
        report = self.optimizer.report()
        metrics = MetricRecord(
            {k: getattr(report, k) for k in ("objective", "violation", "kkt_gap")}
        )
        return part_of(self.model, self._names), metrics

    def _read(self, content: RecordDict) -> tuple[float, Tensor]:
        params = trainable(self.model, self._names)
        try:
            loss = float(content.metric_records["metrics"]["loss"])  # type: ignore[arg-type]
            grads = content.array_records["gradient"].to_torch_state_dict()
        except Exception as fault:  # whatever a client sends, training goes on
            raise ValueError(f"its reply is not from torch_fl.flower.reply ({fault!r})") from None
        if {k: g.shape for k, g in grads.items()} != {k: p.shape for k, p in params.items()}:
            raise ValueError("its gradient has the wrong shape")
        gradient = torch.cat([grads[name].to(p).reshape(-1) for name, p in params.items()])
        if not (gradient.new_tensor(loss).isfinite() and gradient.isfinite().all()):
            raise ValueError("its loss or gradient is NaN or infinite")
        return loss, gradient

    def _step(self, params: list[Tensor], position: Tensor) -> None:
        oldest = self._steps - _STALE_STEPS * bool(self._changed)
        self._replies = {
            node: own if self._is_new(own) else self._carried(own, position)
            for node, own in sorted(self._replies.items())
            if own.step >= oldest
        }
        self._change, self._changed = 0.0, 0
        replies = self._replies.values()
        values = [r.loss + float(r.gradient @ (position - r.position)) for r in replies]
        gradients = torch.stack([r.gradient for r in replies])
        losses = linearized(nn.utils.parameters_to_vector(params), values, gradients)
        excess = losses - losses.mean() - self.bound
        self.optimizer.zero_grad()
        self.optimizer.backward(
            losses.mean(), ineq=dict(zip(map(str, self._replies), excess, strict=True))
        )
        self.optimizer.step()
        self._steps += 1

    def _is_new(self, own: _Reply) -> bool:
        return own.step == self._steps

    def _carried(self, own: _Reply, position: Tensor) -> _Reply:
        """A missing reply turns as the others did. A straight line would promise endless gains."""
        gradient = own.gradient + self._change / self._changed
        loss = own.loss + float((own.gradient + gradient) @ (position - own.position)) / 2
        return _Reply(loss, gradient, position, own.step)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return []  # the training replies already hold each client's loss

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return None

    def summary(self) -> None:
        name = type(self.optimizer).__name__
        LOG.info("\t└──> %s, bound %g, fraction %g", name, self.bound, self.fraction_train)

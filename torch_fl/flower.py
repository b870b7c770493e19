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
        self.model = model
        self.optimizer = optimizer
        self.bound = bound
        self.fraction_train = fraction_train
        self.min_available_nodes = min_available_nodes
        self._replies: dict[int, _Reply] = {}
        self._waiting: list[int] = []
        self._asked: list[int] = []
        self._steps = 0

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        wrapper = private_caller()
        if wrapper:
            raise ValueError(
                f"FLStrategy would void the privacy guarantee of {wrapper}, which clips models and "
                "not gradients or losses. Train without one of the two."
            )
        self._names = load_part(self.model, arrays)
        if not trainable(self.model, self._names):
            raise ValueError("The arrays hold no trainable parameter. Send at least one.")
        nodes = self._wait_for_nodes(grid)
        # A node that has left may be back under another ID, and must not count twice.
        self._replies = {
            node: last
            for node, last in self._replies.items()
            if node in nodes or self._is_new(last)
        }
        waiting = self._waiting or random.sample(nodes, len(nodes))
        count = math.ceil(self.fraction_train * len(nodes))
        self._asked = [node for node in waiting[:count] if node in nodes]
        self._waiting = waiting[count:]
        config["server-round"] = server_round
        content = RecordDict({"arrays": arrays, "config": config})
        return [Message(content, node, MessageType.TRAIN) for node in self._asked]

    def _wait_for_nodes(self, grid: Grid) -> list[int]:
        """Return the IDs of the connected nodes, once there are enough of them."""
        needed = 1 if self._steps else self.min_available_nodes
        level = logging.WARNING if self._steps else logging.INFO
        while True:
            nodes = list(grid.get_node_ids())
            if len(nodes) >= needed:
                return nodes
            LOG.log(level, "Waiting for clients: %d of %d.", len(nodes), needed)
            time.sleep(1)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        params = list(trainable(self.model, self._names).values())
        position = nn.utils.parameters_to_vector(params).detach()
        by_node = usable(server_round, self._asked, replies, lambda _, content: self._read(content))
        for node, (loss, gradient) in by_node.items():
            last = self._replies.get(node)
            if last is not None:
                self._change = self._change + gradient - last.gradient
                self._changed += 1
            self._replies[node] = _Reply(loss, gradient, position, self._steps)
        has_new_reply = any(map(self._is_new, self._replies.values()))
        if self._waiting or not has_new_reply:
            return part_of(self.model, self._names), None
        self._step(params, position)
        report = self.optimizer.report()
        metrics = MetricRecord(
            {key: getattr(report, key) for key in ("objective", "violation", "kkt_gap")}
        )
        return part_of(self.model, self._names), metrics

    def _read(self, content: RecordDict) -> tuple[float, Tensor]:
        """Return a reply's loss and flat gradient. Raise a ValueError if they are unusable."""
        params = trainable(self.model, self._names)
        try:
            loss = float(content.metric_records["metrics"]["loss"])  # type: ignore[arg-type]
            grads = content.array_records["gradient"].to_torch_state_dict()
        except Exception as fault:  # whatever a client sends, training goes on
            raise ValueError(f"its reply is not from torch_fl.flower.reply ({fault!r})") from None
        shapes = {name: grad.shape for name, grad in grads.items()}
        expected_shapes = {name: param.shape for name, param in params.items()}
        if shapes != expected_shapes:
            raise ValueError("its gradient has the wrong shape")
        gradient = torch.cat([grads[name].to(p).reshape(-1) for name, p in params.items()])
        is_loss_finite = gradient.new_tensor(loss).isfinite()
        if not (is_loss_finite and gradient.isfinite().all()):
            raise ValueError("its loss or gradient is NaN or infinite")
        return loss, gradient

    def _step(self, params: list[Tensor], position: Tensor) -> None:
        """Take one step of the optimizer, on a linear model of each client's loss."""
        # An old reply can be extrapolated only if other clients show how gradients have changed.
        max_age = _STALE_STEPS if self._changed else 0
        oldest_step = self._steps - max_age
        self._replies = {
            node: last if self._is_new(last) else self._carried(last, position)
            for node, last in sorted(self._replies.items())
            if last.step >= oldest_step
        }
        self._change = 0.0
        self._changed = 0

        values = []
        for last in self._replies.values():
            move = position - last.position
            values.append(last.loss + float(last.gradient @ move))
        gradients = torch.stack([last.gradient for last in self._replies.values()])
        losses = linearized(nn.utils.parameters_to_vector(params), values, gradients)
        excess = losses - losses.mean() - self.bound
        names = [str(node) for node in self._replies]

        self.optimizer.zero_grad()
        self.optimizer.backward(losses.mean(), ineq=dict(zip(names, excess, strict=True)))
        self.optimizer.step()
        self._steps += 1

    def _is_new(self, last: _Reply) -> bool:
        return last.step == self._steps

    def _carried(self, last: _Reply, position: Tensor) -> _Reply:
        """Extrapolate a missing client's last reply to `position`.

        Its gradient changes as the others' did. A constant one would promise endless gains.
        """
        mean_change = self._change / self._changed
        gradient = last.gradient + mean_change
        move = position - last.position
        loss_change = float((last.gradient + gradient) @ move) / 2  # the trapezoidal rule
        return _Reply(last.loss + loss_change, gradient, position, last.step)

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

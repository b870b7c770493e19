"""`FLFedAvg`, and its clients' side."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg
from torch import Tensor, nn

from .._modes import evaluating
from .replies import usable
from .weighting import Client, Weighting

_FORMAT_VERSION = 1


def local_reply(
    message: Message,
    model: nn.Module,
    loss: Callable[[nn.Module], Tensor | float],
    train: Callable[[nn.Module], object],
    num_examples: int,
    client_id: int | None = None,
) -> Message:
    """The client's side of `FLFedAvg`: load the model, measure its `loss`, and `train` it.

    A `client_id` lets the server know this client again when its node ID has changed.
    """
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    with torch.no_grad(), evaluating(model):
        metrics = MetricRecord({"train_loss": float(loss(model)), "num-examples": num_examples})
    if client_id is not None:
        metrics["client-id"] = client_id
    train(model)
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


class _Reply(NamedTuple):
    name: str
    size: float
    loss: float
    arrays: dict[str, np.ndarray]
    content: RecordDict


class FLFedAvg(FedAvg):
    """FedAvg, in which a client counts for more while its loss is over a bound.

    Args:
        at_most: a bound on each client's loss.
        gap: a bound on how far each client's loss is above the clients' mean.
        weighted: whether clients count by their number of samples, or else equally.
        options: those of Flower's `FedAvg`, such as `fraction_train`.
    """

    def __init__(
        self,
        *,
        at_most: float = math.inf,
        gap: float = math.inf,
        weighted: bool = True,
        **options: Any,
    ) -> None:
        if not (gap >= 0 and at_most > -math.inf):
            raise ValueError(f"Need gap >= 0 and a number as at_most, not {gap} and {at_most}.")
        super().__init__(**options)
        self.at_most, self.gap, self.weighted = at_most, gap, weighted
        self._weighting, self._arrays = Weighting(), ArrayRecord()
        self._asked: list[int] = []
        self._rounds = 0

    @property
    def multipliers(self) -> dict[str, float]:
        """By client ID, or else node ID. A client counts 1 + this times as much as in FedAvg."""
        return {name: math.expm1(client.boost) for name, client in self._weighting.clients.items()}

    def state_dict(self) -> dict[str, Any]:
        """What a stopped server needs. `arrays` is the model, and `rounds` how many are done."""
        clients = {name: list(client) for name, client in self._weighting.clients.items()}
        return {
            "format_version": _FORMAT_VERSION,
            "arrays": dict(self._arrays.to_torch_state_dict()),
            "rounds": self._rounds,
            "weighting": vars(self._weighting) | {"clients": clients},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The next `start` goes on from there, and tells clients the round that follows."""
        if state_dict.get("format_version") != _FORMAT_VERSION or "weighting" not in state_dict:
            raise ValueError("This state_dict is not FLFedAvg's, or is from a newer torch_fl.")
        saved = state_dict["weighting"]
        clients = {name: Client(*numbers) for name, numbers in saved["clients"].items()}
        self._arrays = ArrayRecord(state_dict["arrays"])
        self._weighting = Weighting(**saved | {"clients": clients})
        self._rounds = state_dict["rounds"]

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._arrays = arrays
        messages = list(super().configure_train(self._rounds + 1, arrays, config, grid))
        self._asked = [message.metadata.dst_node_id for message in messages]
        return messages

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return super().configure_evaluate(self._rounds, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        self._rounds += 1
        current = {key: array.numpy() for key, array in self._arrays.items()}
        names: list[str] = []

        def read(node: int, content: RecordDict) -> _Reply:
            reply = self._read(node, content, current)
            if reply.name in names:
                raise ValueError(f"another client has its client-id, {reply.name}")
            names.append(reply.name)
            return reply

        valid = list(usable(self._rounds, self._asked, replies, read).values())
        if not valid:
            return None, None
        sizes, losses = np.array([(reply.size, reply.loss) for reply in valid]).T
        mean = self._weighting.mean_loss(names, sizes, losses)
        limit = min(self.at_most, mean + self.gap)
        weights = self._weighting.update(names, sizes, losses, limit, mean)
        self._arrays = ArrayRecord(
            {k: _moved(old, [r.arrays[k] for r in valid], weights) for k, old in current.items()}
        )
        metrics = self.train_metrics_aggr_fn([r.content for r in valid], self.weighted_by_key)
        metrics.pop("client-id", None)
        metrics["violation"] = max(float(losses.max()) - limit, 0.0)
        return self._arrays, metrics

    def _read(self, node: int, content: RecordDict, current: dict[str, np.ndarray]) -> _Reply:
        try:
            metrics: Any
            (metrics,), (record,) = content.metric_records.values(), content.array_records.values()
            loss, size = float(metrics["train_loss"]), float(metrics[self.weighted_by_key])
            arrays = {key: array.numpy() for key, array in record.items()}
            is_finite = all(np.isfinite(array).all() for array in arrays.values())
        except Exception as fault:  # whatever a client sends, training goes on
            raise ValueError(f"its reply is not as local_reply makes it ({fault!r})") from None
        if {k: a.shape for k, a in arrays.items()} != {k: a.shape for k, a in current.items()}:
            raise ValueError("its model has the wrong shape")
        if not (is_finite and math.isfinite(loss * loss) and 0 < size < math.inf):
            raise ValueError("its loss or model is NaN or infinite, or it has no samples")
        name = str(metrics.get("client-id", node))
        return _Reply(name, size if self.weighted else 1, loss, arrays, content)


def _moved(old: np.ndarray, new: list[np.ndarray], weights: np.ndarray) -> Array:
    """Buffers move as parameters do. No weight is negative, so a variance stays positive."""
    start = old.astype(np.promote_types(old.dtype, np.float64))
    moved = start + sum(weight * (each - start) for weight, each in zip(weights, new, strict=True))
    return Array(np.asarray(moved if old.dtype.kind in "fc" else np.rint(moved)).astype(old.dtype))

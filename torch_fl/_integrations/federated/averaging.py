"""`FLFedAvg`: Flower's FedAvg, with weights that follow the clients' losses."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result

from .clients import SIZE_KEY
from .clients import local_reply as local_reply  # where pickles of it look
from .means import has_diverged, mean_metrics, moved
from .privacy import private_caller
from .replies import LOG, usable
from .weighting import Client, Weighting

_FORMAT_VERSION = 2


class _ClientUpdate(NamedTuple):
    name: str
    size: float
    loss: float
    arrays: dict[str, np.ndarray]
    content: RecordDict


class FLFedAvg(FedAvg):
    """FedAvg, in which a client counts for more while its loss is over a bound.

    Args:
        at_most: a bound on each client's loss.
        gap: a bound on how far each client's loss is above the clients' mean. No weight is ever
            negative, so it is met only by serving the worse-off.
        weighted: whether clients count by their number of samples, or else equally.
        options: those of Flower's `FedAvg`, such as `fraction_train`. `local_reply` follows the
            keys that they give the records.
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
        options["train_metrics_aggr_fn"] = options.get("train_metrics_aggr_fn") or mean_metrics
        super().__init__(**options)
        self.at_most = at_most
        self.gap = gap
        self.weighted = weighted
        self._weighting = Weighting()
        self._arrays = ArrayRecord()
        self._asked: list[int] = []
        self._connected: list[int] = []
        self._rounds = 0
        self._begun = 0

    @property
    def multipliers(self) -> dict[str, float]:
        """Each client's multiplier, by client ID or else node ID.

        A client counts 1 + its multiplier times as much as in FedAvg.
        """
        return {name: math.expm1(client.boost) for name, client in self._weighting.clients.items()}

    def state_dict(self) -> dict[str, Any]:
        """Return what a stopped server needs: `arrays` is the model, `rounds` how many are done."""
        if not self._arrays:
            LOG.warning("This state_dict has no model, as no round has begun. Save a later one.")
        clients = {name: list(client) for name, client in self._weighting.clients.items()}
        return {
            "format_version": _FORMAT_VERSION,
            "arrays": dict(self._arrays.to_torch_state_dict()),
            "rounds": self._rounds,
            "weighting": asdict(self._weighting) | {"clients": clients},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a saved state. The next `start` resumes it, and tells clients the next round."""
        if "weighting" not in state_dict or state_dict.get("format_version", 99) > _FORMAT_VERSION:
            raise ValueError("This state_dict is not FLFedAvg's, or is from a newer torch_fl.")
        saved = state_dict["weighting"]
        clients = {name: Client(*numbers) for name, numbers in saved["clients"].items()}
        self._arrays = ArrayRecord(state_dict["arrays"])
        nodes = dict(saved.get("nodes", {name: name for name in clients}))  # format 1 lacks them
        fields = saved | {"clients": clients, "nodes": nodes}
        self._weighting = Weighting(**fields)
        self._rounds = state_dict["rounds"]
        self._begun = self._rounds

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {"_connected": [], "_begun": state["_rounds"]}
        self.__dict__.update(defaults | state)
        default_nodes = {name: name for name in self._weighting.clients}
        vars(self._weighting).setdefault("nodes", default_nodes)

    def start(self, grid: Grid, initial_arrays: ArrayRecord, *args: Any, **kwargs: Any) -> Result:
        self._arrays = initial_arrays  # `evaluate_fn` may save before the first round
        return super().start(grid, initial_arrays, *args, **kwargs)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        has_bound = min(self.at_most, self.gap) < math.inf
        wrapper = private_caller() if has_bound else None
        if wrapper:
            raise ValueError(
                f"Under a bound, FLFedAvg would void the privacy guarantee of {wrapper}: its "
                "weights follow the clients' exact losses, and let one client move the model by "
                "more than the noise is sized for. Drop the bound or the wrapper."
            )
        if self.weighted_by_key != "num-examples":
            config[SIZE_KEY] = self.weighted_by_key
        self._arrays = arrays
        self._begun = self._rounds + 1
        messages = list(super().configure_train(self._begun, arrays, config, grid))
        self._asked = [message.metadata.dst_node_id for message in messages]
        self._connected = list(grid.get_node_ids())
        return messages

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        # A wrapper may have changed the round's model, or ended the round without us.
        self._arrays = arrays
        self._rounds = self._begun
        return super().configure_evaluate(self._rounds, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        self._rounds = self._begun
        current = {key: array.numpy() for key, array in self._arrays.items()}
        names: list[str] = []

        def read(node: int, content: RecordDict) -> _ClientUpdate:
            reply = self._read(node, content, current)
            if reply.name in names:
                raise ValueError(f"another client has its client-id, {reply.name}")
            names.append(reply.name)
            return reply

        by_node = usable(self._rounds, self._asked, replies, read)
        node_by_name = {reply.name: str(node) for node, reply in by_node.items()}
        not_asked = set(self._connected).difference(self._asked)
        self._weighting.take_attendance(node_by_name, {str(node) for node in not_asked})
        valid = list(by_node.values())
        if not valid:
            return None, None

        sizes, losses = np.array([(reply.size, reply.loss) for reply in valid]).T
        mean = self._weighting.mean_loss(names, sizes, losses)
        limit = min(self.at_most, mean + self.gap)
        weights = self._weighting.update(names, sizes, losses, limit, mean)
        means = {}
        for key, old in current.items():
            new = [reply.arrays[key] for reply in valid]
            means[key] = moved(old, new, weights)
        arrays = ArrayRecord({key: Array(each) for key, each in means.items()})
        if not private_caller():  # or it is not to be seen before its noise is added
            self._arrays = arrays

        contents = [reply.content for reply in valid]
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key) or MetricRecord()
        metrics.pop("client-id", None)
        metrics["violation"] = max(float(losses.max()) - limit, 0.0)
        return arrays, metrics

    def _read(
        self, node: int, content: RecordDict, current: dict[str, np.ndarray]
    ) -> _ClientUpdate:
        """Return the update in a client's reply. Raise a ValueError if it is unusable."""
        try:
            metrics: Any
            (metrics,) = content.metric_records.values()
            (record,) = content.array_records.values()
            loss = float(metrics["train_loss"])
            size = float(metrics[self.weighted_by_key])
            arrays = {key: array.numpy() for key, array in record.items()}
            if any(array.dtype.kind not in "biufc" for array in arrays.values()):
                raise TypeError("an array holds no numbers")
        except Exception as fault:  # whatever a client sends, training goes on
            raise ValueError(f"its reply is not as local_reply makes it ({fault!r})") from None
        shapes = {key: array.shape for key, array in arrays.items()}
        expected_shapes = {key: array.shape for key, array in current.items()}
        if shapes != expected_shapes:
            raise ValueError("its model has the wrong shape")
        is_finite = not any(has_diverged(current[key], array) for key, array in arrays.items())
        if not (is_finite and math.isfinite(loss * loss) and 0 < size < math.inf):
            raise ValueError("its loss or model is NaN or infinite, or it has no samples")
        name = str(metrics.get("client-id", node))
        return _ClientUpdate(name, size if self.weighted else 1, loss, arrays, content)

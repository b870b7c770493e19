"""The clients' side of both strategies."""

from collections.abc import Callable

import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from torch import Tensor, nn

from .._modes import evaluating
from .privacy import private_caller

SIZE_KEY = "weighted-by-key"  # in the config, where the server wants another name than Flower's


def local_reply(
    message: Message,
    model: nn.Module,
    loss: Callable[[nn.Module], Tensor | float],
    train: Callable[[nn.Module], object],
    num_examples: int,
    client_id: int | None = None,
) -> Message:
    """The client's side of `FLFedAvg`: load the model, measure its `loss`, and `train` it.

    Args:
        loss: a function of the model. It runs before training, in evaluation mode.
        train: a function that trains the model in place.
        num_examples: how many samples this client has.
        client_id: lets the server know this client again when its node ID has changed.
    """
    key = _load(message, model)
    with torch.no_grad(), evaluating(model):
        metrics = MetricRecord({"train_loss": float(loss(model)), "num-examples": num_examples})
    for config in message.content.config_records.values():
        if SIZE_KEY in config:
            metrics.setdefault(str(config[SIZE_KEY]), num_examples)
    if client_id is not None:
        metrics["client-id"] = client_id
    train(model)
    content = RecordDict({key: ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


def reply(message: Message, model: nn.Module, loss: Callable[[nn.Module], Tensor]) -> Message:
    """The client's side: answer a training message with `loss(model)` and its gradient."""
    if mod := private_caller():
        raise ValueError(
            f"{mod} would take this reply's gradient for a model. Use FLFedAvg and local_reply."
        )
    _load(message, model)
    value, params = loss(model), trainable(model)
    grads = torch.autograd.grad(value, list(params.values()), materialize_grads=True)
    gradient = ArrayRecord({name: g.to_dense() for name, g in zip(params, grads, strict=True)})
    content = RecordDict({"gradient": gradient, "metrics": MetricRecord({"loss": value.item()})})
    return Message(content, reply_to=message)


def trainable(model: nn.Module) -> dict[str, Tensor]:
    return {name: p for name, p in model.named_parameters() if p.requires_grad}


def _load(message: Message, model: nn.Module) -> str:
    """Load the model, and return the key that it came under."""
    records = message.content.array_records
    if len(records) != 1 and "arrays" not in records:
        raise ValueError(f"The message needs one ArrayRecord, the model, but has {list(records)}.")
    key = "arrays" if "arrays" in records else next(iter(records))
    model.load_state_dict(records[key].to_torch_state_dict())
    return key

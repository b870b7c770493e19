"""The clients' side of both strategies."""

from collections.abc import Callable

import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from torch import Tensor, nn

from torch_fl._core.modes import evaluating

from .privacy import private_caller

Names = list[str] | None  # of the entries of a state_dict that travel; None for all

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

    It returns the entries of the `state_dict` that the server sent. The others stay local.

    Args:
        loss: a function of the model. It runs before training, in evaluation mode.
        train: a function that trains the model in place.
        num_examples: how many samples this client has.
        client_id: lets the server know this client again when its node ID has changed.
    """
    key, names = _load(message, model)
    with torch.no_grad(), evaluating(model):
        metrics = MetricRecord({"train_loss": float(loss(model)), "num-examples": num_examples})
    for config in message.content.config_records.values():
        if SIZE_KEY in config:
            metrics.setdefault(str(config[SIZE_KEY]), num_examples)
    if client_id is not None:
        metrics["client-id"] = client_id
    train(model)
    content = RecordDict({key: part_of(model, names), "metrics": metrics})
    return Message(content, reply_to=message)


def reply(message: Message, model: nn.Module, loss: Callable[[nn.Module], Tensor]) -> Message:
    """The client's side: answer a training message with `loss(model)` and its gradient."""
    mod = private_caller()
    if mod:
        raise ValueError(
            f"{mod} would take this reply's gradient for a model. Use FLFedAvg and local_reply."
        )
    _, names = _load(message, model)
    value = loss(model)
    params = trainable(model, names)
    grads = torch.autograd.grad(value, list(params.values()), materialize_grads=True)
    dense_grads = {name: grad.to_dense() for name, grad in zip(params, grads, strict=True)}
    gradient = ArrayRecord(dense_grads)
    metrics = MetricRecord({"loss": value.item()})
    content = RecordDict({"gradient": gradient, "metrics": metrics})
    return Message(content, reply_to=message)


def trainable(model: nn.Module, names: Names) -> dict[str, Tensor]:
    """Return the trainable parameters that travel. A tied one may do so under any of its names."""
    every = model.named_parameters(remove_duplicate=False)
    shared = {id(p) for name, p in every if names is None or name in names}
    return {name: p for name, p in model.named_parameters() if p.requires_grad and id(p) in shared}


def part_of(model: nn.Module, names: Names) -> ArrayRecord:
    """Return the entries of the model's `state_dict` that travel."""
    state = model.state_dict()
    if names is None:
        return ArrayRecord(state)
    return ArrayRecord({name: state[name] for name in names})


def load_part(model: nn.Module, arrays: ArrayRecord) -> list[str]:
    """Load the arrays into the model, and return their names."""
    names = list(arrays)
    state = model.state_dict()
    unknown = [name for name in names if name not in state]
    if not names or unknown:
        fault = f"the model lacks {unknown[:3]}" if names else "they are empty"
        raise ValueError(
            f"The server's arrays do not fit: {fault}. Send entries of model.state_dict(), under "
            f"their names there, such as {next(reversed(state), None)!r}."
        )
    model.load_state_dict(arrays.to_torch_state_dict(), strict=False)
    return names


def _load(message: Message, model: nn.Module) -> tuple[str, list[str]]:
    """Load the model, and return the key that it came under and the names in it."""
    records = message.content.array_records
    if len(records) != 1 and "arrays" not in records:
        raise ValueError(f"The message needs one ArrayRecord, the model, but has {list(records)}.")
    key = "arrays" if "arrays" in records else next(iter(records))
    return key, load_part(model, records[key])

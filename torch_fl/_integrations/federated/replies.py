"""Reading a round's replies, some of which may be missing or unusable."""

import logging
from collections.abc import Callable, Iterable
from typing import TypeVar

from flwr.app import Message, RecordDict

LOG = logging.getLogger("flwr")
T = TypeVar("T")


def usable(
    server_round: int,
    asked: list[int],
    replies: Iterable[Message],
    read: Callable[[int, RecordDict], T],
) -> dict[int, T]:
    """Return `read(node, content)` for each node that replied. A ValueError leaves a node out."""
    received = {message.metadata.src_node_id: message for message in replies}
    results = {}
    for node in asked:
        message = received.get(node)
        try:
            if message is None:
                raise ValueError("it did not reply in time")
            if message.has_error():
                raise ValueError(f"it failed: {message.error.reason}")
            results[node] = read(node, message.content)
        except ValueError as fault:
            LOG.warning("Round %d leaves out client %d: %s", server_round, node, fault)
    return results

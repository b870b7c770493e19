"""A stand-in for Flower's runtime, which calls the clients directly."""

from collections.abc import Callable, Iterable

from flwr.app import Message
from flwr.supercore.task_identity import TaskIdentity


class InProcess:
    """Has what strategies use of a `Grid`. A client that returns None has not replied in time."""

    def __init__(self, client: Callable[[int, Message], Message | None], count: int) -> None:
        self.client, self.nodes = client, list(range(count))
        TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = 1

    def get_node_ids(self) -> list[int]:
        return self.nodes

    def send_and_receive(self, messages: Iterable[Message], timeout: float) -> list[Message]:
        replies = (self.client(message.metadata.dst_node_id, message) for message in messages)
        return [reply for reply in replies if reply is not None]

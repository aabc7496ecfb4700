"""Share the files among the processes that torchrun starts. They exchange names, not images."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from threading import Thread
from typing import Any, TypeVar

import torch.distributed as dist

from ppd_torch.cli._console import Stopped, UsageError, say

T = TypeVar("T")
_PATIENCE = timedelta(days=14)  # One share may take far longer than another.


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    count: int = 1

    def from_first(self, value: T) -> T:
        box = [value]
        if self.count > 1:
            _interruptibly(partial(dist.broadcast_object_list, box))
        return box[0]

    def to_first(self, value: T) -> dict[int, T]:
        """On rank 0, the value of each other rank that is still alive."""
        values = {}
        for other in range(1, self.count) if self.rank == 0 else [0]:
            box: list[Any] = [value]
            try:
                if self.rank == 0:
                    _interruptibly(partial(dist.recv_object_list, box, other))
                    values[other] = box[0]
                else:
                    _interruptibly(partial(dist.send_object_list, box, other))
            except RuntimeError:
                say(f"rank {other} is gone; run the same command again to finish its share")
        return values


@contextmanager
def join_ranks() -> Iterator[Ranks]:
    if int(os.environ.get("WORLD_SIZE", 1)) < 2 or "RANK" not in os.environ:
        yield Ranks()
        return
    if not dist.is_available():
        raise UsageError("this build of PyTorch has no torch.distributed; run one process")
    try:
        _interruptibly(partial(dist.init_process_group, "gloo", timeout=_PATIENCE))
    except ValueError as error:
        raise UsageError(f"{error}; start with torchrun, or unset WORLD_SIZE") from None
    with ExitStack() as joined:
        joined.callback(dist.destroy_process_group)
        try:
            yield Ranks(dist.get_rank(), dist.get_world_size())
        except Stopped:
            joined.pop_all()  # A thread may still be waiting in the group.
            raise


def _interruptibly(exchange: Callable[[], object]) -> None:
    """Wait for other ranks in a thread, since Python takes no signal while gloo waits."""
    ended: Future[object] = Future()

    def run() -> None:
        try:
            ended.set_result(exchange())
        except Exception as error:
            ended.set_exception(error)

    Thread(target=run, daemon=True).start()
    while not ended.done():  # The system may hand the signal to another thread.
        wait([ended], timeout=0.5)
    ended.result()

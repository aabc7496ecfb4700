"""The OpenMP runtime that torch uses, and how to keep its threads from spinning on a busy machine.

Between parallel operations the threads spin for some milliseconds, which is quickest while each has
a core. When other programs want the cores too, a spinning thread uses up its turn waiting for one
that is not running, and a restoration takes many times as long as its share of the cores explains.
"""

import ctypes
import functools
import os
import sys
import threading
import time
from typing import Any

import torch

from ppd_torch.core.torch_internals import native_library

Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_WINDOW = 0.25  # seconds of CPU time, over which preemptions are counted
_BUSY = 40  # preemptions for each second of CPU time; a shared core has one every few milliseconds
_HOLD = 10.0  # seconds, since threads that sleep are seldom preempted however busy the machine is
_MOST_IDLERS = 64
_forked = False


@functools.cache
def parallel_region() -> Any:
    """The runtime's `parallel(Callback, data, threads, flags)`, or None if it cannot be reached."""
    if _forked:  # The runtime would wait for threads that only the parent has.
        return None
    try:
        parallel = ctypes.CDLL(native_library()).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


class _Courtesy:
    """Makes waiting threads sleep for as long as the process is often preempted.

    GNU OpenMP reads its settings once, when torch is imported. But it also all but stops spinning
    while it has more threads than the process has cores, so a team that does nothing has the same
    effect. The work keeps its number of threads, and therefore its rounding.
    """

    def __init__(self) -> None:
        self.seconds, self.preemptions, self.until = 0.0, 0, 0.0
        self.idling = threading.Lock()

    def __call__(self) -> None:
        threads = torch.get_num_threads()
        if threads == 1 or sys.platform != "linux" or not self._is_busy():
            return
        self.until = time.monotonic() + _HOLD
        team = len(os.sched_getaffinity(0)) - threads + 2
        if 1 < team <= _MOST_IDLERS and parallel_region() and self.idling.acquire(blocking=False):
            threading.Thread(target=self._idle, args=[team], daemon=True).start()

    def _is_busy(self) -> bool:
        seconds, preemptions = _usage()
        if seconds < self.seconds + _WINDOW:
            return False
        rate = (preemptions - self.preemptions) / (seconds - self.seconds)
        self.seconds, self.preemptions = seconds, preemptions
        return rate > _BUSY

    def _idle(self, team: int) -> None:
        """A team lasts as long as the thread that started it."""
        parallel_region()(Callback(lambda _: None), None, team, 0)
        while (left := self.until - time.monotonic()) > 0:
            time.sleep(left)
        self.idling.release()


def _usage() -> tuple[float, int]:
    """The CPU time of the process, and how often another program has taken a core from it."""
    import resource

    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime, usage.ru_nivcsw


stop_spinning_if_busy = _Courtesy()


def _forget_threads() -> None:
    global _forked
    _forked = True
    parallel_region.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)

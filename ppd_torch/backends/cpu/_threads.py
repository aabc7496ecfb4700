"""Running a compiled function on as many threads as torch is allowed.

After each parallel operation torch's OpenMP workers spin for some milliseconds, during which they
would take the cores from any other pool of threads. So the work runs on those same workers if their
runtime can be reached, and on plain threads otherwise.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

from ppd_torch.core.openmp import Callback, parallel_region

_MIN_SAMPLES_PER_THREAD = 1 << 15


def thread_count(samples: int) -> int:
    """How many threads are allowed, and worth waking, for a pass over so many samples."""
    return max(1, min(torch.get_num_threads(), samples // _MIN_SAMPLES_PER_THREAD))


def share_out(work: Callable[[int, int, int], None], count: int, threads: int) -> None:
    """Split range(count) evenly and call work(share, first, last) on each part, in parallel."""
    threads = min(threads, count)
    if threads <= 1:
        work(0, 0, count)
        return
    shares = list(range(threads))
    errors: list[BaseException] = []

    def take_shares(_: object = None) -> None:
        try:
            while (share := _take(shares)) is not None:
                work(share, count * share // threads, count * (share + 1) // threads)
        except BaseException as error:  # Ctrl-C included: it cannot pass through a C callback.
            errors.append(error)

    if (parallel := parallel_region()) is not None:
        # A team of another size than torch's would make the runtime end and restart threads.
        parallel(Callback(take_shares), None, torch.get_num_threads(), 0)
    else:
        others = [_pool().submit(take_shares) for _ in range(threads - 1)]
        take_shares()
        for other in others:
            other.result()
    if errors:
        raise errors[0]


def _take(shares: list[int]) -> int | None:
    try:
        return shares.pop(0)
    except IndexError:
        return None


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ppd-torch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)

"""Lets searches that each decide for themselves share the launches and the waits of a device.

Each search runs on the host, in a thread of its own, and hands its heavy steps to `on_device`. Once
all are waiting there, the steps that are alike run as one batch, and all results come back in one
copy. Which steps meet does not depend on the timing of the threads, so a run can be repeated.

A search must hold no lock when it calls `on_device`, or the others may never get there. Before
Python 3.12 that rules out the `cached_property` of functools; use that of `core.caching`.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, TypeVar

import torch
from torch import Tensor

_T = TypeVar("_T")
_this_thread = threading.local()


class _Search:
    """One search's line to the thread that drives the device. None ends it, from either side."""

    def __init__(self) -> None:
        self.calls: SimpleQueue[Any] = SimpleQueue()
        self.answers: SimpleQueue[Any] = SimpleQueue()

    def run(self, work: Callable[[], _T]) -> _T:
        _this_thread.search = self
        try:
            return work()
        finally:
            self.calls.put(None)


def is_shared() -> bool:
    """Whether the caller is a search whose steps go to a device."""
    return hasattr(_this_thread, "search")


def on_device(step: Callable[..., tuple], *arguments: Any) -> tuple:
    """`step(*arguments)`, on the device of the `in_batches` that is running the caller, if any.

    Arguments and results are tensors, or dataclasses of tensors, whose first axis counts
    independent items. A tensor comes back to the host. A dataclass stays where the step ran, and
    is good only as an argument of the next step.
    """
    if not is_shared():
        return step(*arguments)
    _this_thread.search.calls.put((step, arguments))
    if (answer := _this_thread.search.answers.get()) is None:
        raise CancelledError
    return answer


def in_batches(works: Sequence[Callable[[], _T]], device: torch.device, most: int = 1) -> list[_T]:
    """The results of searches on CPU tensors, of which this many run at once."""
    if device.type == "cpu":
        return [work() for work in works]
    parts = (works[start : start + most] for start in range(0, len(works), most))
    return [result for part in parts for result in _together(part, device)]


def _together(works: Sequence[Callable[[], _T]], device: torch.device) -> list[_T]:
    searches = waiting = [_Search() for _ in works]
    with ThreadPoolExecutor(len(works), "search") as threads:
        try:
            results = list(map(threads.submit, [own.run for own in searches], works))
            while calls := {own: call for own in waiting if (call := own.calls.get())}:
                waiting = list(calls)
                _answer(calls, device)
        finally:  # If the device has failed, or the user has interrupted, the searches end too.
            for search in searches:
                search.answers.put(None)
    return [result.result() for result in results]


def _answer(calls: dict[_Search, Any], device: torch.device) -> None:
    alike: dict[Hashable, dict[_Search, tuple]] = defaultdict(dict)
    for search, (step, arguments) in calls.items():
        shapes = tuple(part.shape for argument in arguments for part in _tensors(argument))
        alike[step, shapes][search] = arguments
    answers: dict[_Search, tuple] = {}
    with _exact_float32():
        for (step, _), group in alike.items():  # type: ignore[misc]
            results = step(*(_joined(each, device) for each in zip(*group.values(), strict=True)))
            parts = zip(*(_split(result, len(group)) for result in results), strict=True)
            answers.update(zip(group, parts, strict=True))
    wanted = [own for answer in answers.values() for own in answer if isinstance(own, Tensor)]
    fetched = torch.cat([own.flatten() for own in wanted]).cpu()
    pieces = iter(fetched.split([own.numel() for own in wanted]))
    for search, answer in answers.items():
        search.answers.put(
            tuple(next(pieces).view(x.shape) if isinstance(x, Tensor) else x for x in answer)
        )


def _tensors(value: Any) -> list[Tensor]:
    return [value] if isinstance(value, Tensor) else list(vars(value).values())


def _like(value: Any, tensors: Sequence[Tensor]) -> Any:
    """The inverse of `_tensors`."""
    return tensors[0] if isinstance(value, Tensor) else type(value)(*tensors)


def _joined(values: Sequence[Any], device: torch.device) -> Any:
    fields = zip(*map(_tensors, values), strict=True)
    joined = [torch.cat([own.to(device, non_blocking=True) for own in each]) for each in fields]
    return _like(values[0], joined)


def _split(value: Any, count: int) -> list[Any]:
    parts = zip(*(field.chunk(count) for field in _tensors(value)), strict=True)
    return [_like(value, own) for own in parts]


@contextmanager
def _exact_float32() -> Iterator[None]:
    """CUDA would round to TF32, and might pick algorithms by timing. Either steers a search."""
    cudnn: Any = torch.backends.cudnn
    settings = [
        (cudnn.conv, "fp32_precision", "ieee"),
        (torch.backends.cuda.matmul, "fp32_precision", "ieee"),
        (cudnn, "benchmark", False),
        (cudnn, "deterministic", True),
    ]
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in settings]
    try:
        for setting in settings:
            setattr(*setting)
        yield
    finally:
        for setting in before:
            setattr(*setting)

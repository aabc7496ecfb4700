"""Replaying a sequence of launches as one CUDA graph."""

from collections import Counter
from collections.abc import Callable, Hashable

import torch

_EAGER_RUNS = 2  # These compile the functions, which must not happen during a capture.
_MOST_GRAPHS = 8


class Replay:
    """Runs a sequence of launches, and from its third run on replays it as a graph.

    The launches must allocate nothing, because a graph keeps the addresses that it captured.
    """

    def __init__(self, device: torch.device) -> None:
        self.is_possible = device.type == "cuda"
        self.runs: Counter[Hashable] = Counter()
        self.graphs: dict[Hashable, torch.cuda.CUDAGraph] = {}

    def __call__(self, key: Hashable, launch: Callable[[], None]) -> None:
        """`key` must tell apart any two launches whose addresses or arguments differ."""
        if not self.is_possible or torch.cuda.is_current_stream_capturing():
            return launch()
        if key not in self.graphs:
            self.runs[key] += 1
            if self.runs[key] <= _EAGER_RUNS or len(self.graphs) == _MOST_GRAPHS:
                return launch()
            self.graphs[key] = _capture(launch)
        self.graphs[key].replay()


def _capture(launch: Callable[[], None]) -> torch.cuda.CUDAGraph:
    # `torch.cuda.graph` would also wait for the device and empty the allocator's cache.
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.stream(torch.cuda.Stream()):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            launch()
        finally:
            graph.capture_end()
    return graph

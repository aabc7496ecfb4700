"""The wavelet pass on the CPU: its tables, its workspace and its division among threads."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ppd_torch.backends._interfaces import Rules, WaveletRule
from ppd_torch.backends._tables import Bands, quadrature_pair
from ppd_torch.backends.cpu._memory import aligned, array, numpy_dtype, padded
from ppd_torch.backends.cpu._queues import queues
from ppd_torch.backends.cpu._threads import share_out, thread_count
from ppd_torch.backends.cpu._vectors import SLIDE
from ppd_torch.backends.cpu._wavelet_rows import GROUP, RULE, Filters, Gram, Workspace
from ppd_torch.backends.cpu._wavelet_sweep import sweep

_TALLEST_STRIP = 32
_SMALL_UNIT = 1 << 15  # So few samples are done before a waiting thread loses patience.


class WaveletPass:
    """See `ppd_torch.backends._interfaces.WaveletPass`."""

    def __init__(
        self, like: Tensor, low: Sequence[float], levels: int, bounds: Tensor, gram: Bands | None
    ) -> None:
        planes, (height, width) = like.shape[:-2].numel(), like.shape[-2:]
        self.dtype = dtype = numpy_dtype(like.dtype)
        self.threads = thread_count(like.numel())
        self.gram, self.no_gram = _gram_tables(gram, dtype), _gram_tables(None, dtype)
        margin = padded(max(len(low), self.gram.column_taps, self.gram.row_taps))
        pitch = padded(width + 1)
        line = pitch + 2 * margin
        self.filters = _filter_tables(low, line, dtype)
        self.bounds = array(bounds), *bounds.shape[:2]

        self.stages = self.together = 2 * levels + 1
        strip, ring = height, -1
        if len(low) == 2 and 2**levels <= _TALLEST_STRIP:
            # Haar filters see nothing outside their strip, which therefore stays in the cache.
            strip = max(2**levels, GROUP)
            ring = strip - 1
        elif planes < self.threads:
            # With too few planes for the threads, they share each and meet after every stage.
            self.together, strip = 1, max(2**levels, GROUP)
        self.sizes = height, width, levels, strip
        self.units = planes * -(-height // strip)
        self.has_small_units = self.threads == 1 or strip * width <= _SMALL_UNIT

        is_shared = self.together < self.stages
        shared = aligned((planes, levels + 1, height, pitch), dtype) if is_shared else None
        self.workspaces = []
        for _ in range(self.threads):
            bands = aligned((1, levels + 1, strip, pitch), dtype) if shared is None else shared
            lines, offsets = aligned((GROUP, line), dtype), np.empty(2 * margin, np.intp)
            lines[:] = 0
            layout = len(bands), bands.shape[2], pitch, ring, line
            self.workspaces.append(Workspace(bands, lines.ravel()[margin:], offsets, *layout))

    def __call__(
        self, out: Tensor, x: Tensor, y: Tensor, shift: Tensor, rules: Rules, gram: bool
    ) -> None:
        table = array(rules) if isinstance(rules, Tensor) else np.array(rules, self.dtype)
        self._run((out, x, y, shift), table, 1, self.stages, self.gram if gram else self.no_gram)

    def repeat(
        self, out: Tensor, x: Tensor, y: Tensor, shift: Tensor, rules: Sequence[WaveletRule]
    ) -> None:
        if self.has_small_units:
            table: np.ndarray = np.array(rules, self.dtype).ravel()
            self._run((out, x, y, shift), table, len(rules), self.stages, self.gram)
            return
        for rule in rules:
            self(out, x, y, shift, rule, gram=True)
            out, x = x, out

    def gradient(self, out: Tensor, x: Tensor, shift: Tensor) -> None:
        self._run(
            (out, x, out, shift), np.array(WaveletRule(out_s=1.0), self.dtype), 1, 1, self.gram
        )

    def _run(
        self, tensors: Sequence[Tensor], rules: np.ndarray, updates: int, stages: int, gram: Gram
    ) -> None:
        table = queues(self.units, self.threads, updates * -(-stages // self.together))
        data = table, *map(array, tensors), rules, len(rules) // (updates * RULE), self.bounds

        def work(share: int, *_: int) -> None:
            plan = share, self.threads, updates, stages, self.together, self.sizes
            sweep(plan, data, gram, self.filters, self.workspaces[share])

        share_out(work, self.threads, self.threads)


def _filter_tables(low: Sequence[float], line: int, dtype: type) -> Filters:
    length, lag = len(low), len(low) // 2 - 1
    analysis = quadrature_pair(low).T
    sample, parity = np.divmod(np.arange(length) - lag, 2)
    reach = (lag + 1) // 2
    pair, band = np.divmod(np.arange(-2 * reach, 2 * reach + 2), 2)
    tap = np.arange(2) + lag - 2 * pair[:, None]
    synthesis = np.where((tap >= 0) & (tap < length), analysis[tap % length, band[:, None]], 0)
    return Filters(
        (length, sample + parity * line, analysis.astype(dtype, order="C")),
        (len(pair), pair + band * line, synthesis.astype(dtype)),
        np.array([1, 0], dtype),
        reach,
    )


def _gram_tables(gram: Bands | None, dtype: type) -> Gram:
    if gram is None:
        nothing: np.ndarray = np.zeros(0, dtype)
        return Gram(nothing, nothing, nothing, np.zeros(0, np.intp), 1, 0, 0, 0, 0)
    planes, height, length = gram.columns.shape
    columns = np.zeros((planes, -(-height // GROUP), length + GROUP - 1, GROUP))
    for n in range(GROUP):
        band = gram.columns[:, n::GROUP]
        columns[:, : band.shape[1], n : n + length, n] = band
    middle = gram.rows[:, gram.rows.shape[1] // 2]
    rows = np.pad(middle, ((0, 0), (0, -middle.shape[1] % SLIDE)))
    ends = _end_tables(gram.rows - middle[:, None], 1e-15 * np.abs(middle).max(1))
    tables: list[np.ndarray] = [part.astype(dtype).ravel() for part in (columns, rows, ends)]
    count, edge = ends.shape[2:]
    sizes = planes, columns.shape[2], rows.shape[1], middle.shape[1] // 2, edge
    return Gram._make((*tables, np.arange(count, dtype=np.intp) * edge, *sizes))


def _end_tables(excess: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Cut the two ends of a (planes, W, taps) band, whose middle is within `slack` of zero."""
    planes, width, length = excess.shape
    uneven = np.flatnonzero((np.abs(excess) > slack[:, None, None]).any((0, 2)))
    edge = int(np.minimum(uneven + 1, width - uneven).max(initial=0))
    ends = np.zeros((planes, 2, edge + length - 1, edge))
    for j in range(edge):
        ends[:, 0, j : j + length, j] = excess[:, j]
        ends[:, 1, j : j + length, j] = excess[:, width - edge + j]
    return ends

"""A split pass on the CPU: its tables, its workspace and its division among threads."""

import numpy as np
import torch
from torch import Tensor

from ppd_torch.backends._tables import Balls, FilterTable, Misfit
from ppd_torch.backends.cpu import _split_rows as tasks
from ppd_torch.backends.cpu._memory import aligned, array, numpy_dtype, padded
from ppd_torch.backends.cpu._split_rows import Prox, Workspace
from ppd_torch.backends.cpu._split_sweep import sweep
from ppd_torch.backends.cpu._stencil import Stencil, stencils
from ppd_torch.backends.cpu._threads import share_out, thread_count


class SplitPass:
    """See `ppd_torch.backends._interfaces.SplitPass`."""

    def __init__(
        self,
        like: Tensor,
        bank: FilterTable,
        prox: Balls | Misfit,
        delta: Tensor,
        relaxation: float,
    ) -> None:
        items, channels, height, width = like.shape
        dtype, bands = numpy_dtype(like.dtype), bank.taps.shape[1]
        self.u = torch.from_numpy(aligned((items, channels, bands, height, width), dtype))
        self.forward, self.adjoint = stencils(bank, dtype)
        self.prox = _prox_tables(prox, bank, dtype)
        rules = np.stack([np.full(items, relaxation, dtype), array(-1 / delta)], 1)
        self.sizes, self.rows = (channels, height, width), items * height

        margin = padded(max(self.forward.reach, self.adjoint.reach))
        line = padded(width) + margin * 2
        members = _member_tables(self.forward, channels, self.prox.group, line)
        self.tables = array(self.u), rules, *members
        ends = np.cumsum([max(channels * self.forward.lines, self.adjoint.lines), channels * bands])
        count = ends[-1] + channels + 2
        taps = max(len(self.forward.shifts), len(self.adjoint.shifts), channels)
        self.workspaces = []
        for _ in range(thread_count(like.numel())):
            lines = aligned((count, line), dtype)
            lines[:] = 0
            parts = (part.ravel()[margin:] for part in np.split(lines, ends))
            sums, offsets = aligned((items, 3, width), dtype), np.empty(taps, np.intp)
            self.workspaces.append(Workspace._make((*parts, offsets, sums, line)))

    def advance(self, x: Tensor, start: bool, out: Tensor | None, add: bool) -> None:
        self._run(tasks.ADVANCE, x, start, out, add)
        if out is not None and self.adjoint.above + self.adjoint.below:
            self._run(tasks.SEAMS, x, start, out, add)

    def measure(self, x: Tensor, start: bool) -> Tensor:
        for workspace in self.workspaces:
            workspace.sums[:] = 0
        self._run(tasks.MEASURE, x, start, None)
        return torch.from_numpy(np.sum([w.sums for w in self.workspaces], axis=(0, 3)))

    def dual(self, x: Tensor, start: bool) -> Tensor:
        y = torch.empty_like(self.u)
        self._run(tasks.REPORT, x, start, y)
        return y

    def _run(
        self, task: int, x: Tensor, start: bool, out: Tensor | None, add: bool = False
    ) -> None:
        data = array(x if out is None else out), array(x), *self.tables
        adjoint = self.adjoint._replace(outputs=0) if out is None else self.adjoint

        def work(share: int, first: int, last: int) -> None:
            plan = first, last, task, int(start), int(add), *self.sizes
            sweep(plan, data, self.forward, adjoint, self.prox, self.workspaces[share])

        share_out(work, self.rows, len(self.workspaces))


def _member_tables(
    stencil: Stencil, channels: int, group: int, line: int
) -> tuple[np.ndarray, np.ndarray]:
    """The records of `project` for each ball in turn, and the offsets that they refer to."""
    starts, taps = stencil.starts[stencil.lines :], len(stencil.shifts)
    members = [
        (c * stencil.outputs + m, starts[m + 1] - starts[m], c * taps + starts[m], starts[m])
        for first in (range(0, stencil.outputs, group) if group else ())
        for c in range(channels)
        for m in range(first, first + group)
    ]
    lines = stencil.lines * np.arange(channels)[:, None] + stencil.origins
    return np.array(members, np.intp).ravel(), (lines * line + stencil.shifts).astype(
        np.intp
    ).ravel()


def _prox_tables(prox: Balls | Misfit, bank: FilterTable, dtype: type) -> Prox:
    def table(tensor: Tensor | None, dtype: type = dtype) -> np.ndarray:
        return (
            np.empty(0, dtype)
            if tensor is None
            else array(tensor.contiguous()).astype(dtype, copy=False)
        )

    nothing, no_flags = table(None), table(None, np.uint8)
    if isinstance(prox, Balls):
        group = bank.taps.shape[1] // prox.radii.shape[1]
        no_misfit = nothing, nothing, no_flags, no_flags, nothing, 0, 0, 0
        return Prox(group, table(prox.radii), *no_misfit, int(bank.is_haar and group == 3))
    items, _, height, width = prox.target.shape
    clipped, has_clipped = no_flags, np.zeros(items * height, np.uint8)
    if prox.clipped is not None:
        clipped = table(prox.clipped.view(torch.uint8), np.uint8)
        has_clipped = clipped.reshape(prox.target.shape).max(3).max(1).ravel()
    numbers = table(prox.gains), table(prox.target), table(prox.mask)
    is_masked = int(prox.mask is not None)
    return Prox(0, *numbers, clipped, has_clipped, table(prox.basis.T), height, width, is_masked)

"""A split pass in Triton. Only taps other than zero are stored; band m's begin at starts[m]."""

import triton
import triton.language as tl

from ppd_torch.backends.cuda._compile import Block, compiled
from ppd_torch.backends.cuda._wavelet import locate

ADVANCE, MEASURE, REPORT = map(tl.constexpr, range(3))


@triton.jit
def _filtered(
    planes: Block, values: Block, shifts: Block, first: Block, last: Block, i: Block, j: Block,
    H: Block, W: Block,
) -> Block:  # fmt: skip
    """Σ values[k] · planes[i + down[k], j + along[k]], as (channels, samples)."""
    total = tl.zeros((planes.shape[0], i.shape[0]), planes.dtype.element_ty)
    for k in range(first, last):
        row, column = i + tl.load(shifts + 2 * k), j + tl.load(shifts + 2 * k + 1)
        at = tl.where(row < H, row, row - H) * W + tl.where(column < W, column, column - W)
        total += tl.load(values + k)[:, None] * tl.load(planes[:, None] + at[None, :])
    return total


@compiled("value_planes", "has_mask", "has_clipped", "task", "start", "bands", "group_size")
def update(
    out: Block, u: Block, x: Block, values: Block, value_planes: Block, shifts: Block,
    starts: Block, rules: Block, scales: Block, target: Block, mask: Block, clipped: Block,
    basis: Block, has_mask: Block, has_clipped: Block, h: Block, w: Block, C: Block, H: Block,
    W: Block, task: Block, start: Block, bands: Block, group_size: Block,
    CHANNELS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Do the task on BLOCK pixels of one item, with all its channels, padded to CHANNELS.

    The prox is `Misfit` if there is a target, and else `Balls`.
    """
    b, i, j, inside = locate(H, W, BLOCK)
    channel = tl.arange(0, CHANNELS)
    p, live = b * C + channel % C, (channel < C)[:, None] & inside[None, :]
    planes, weights = x + p * H * W, values + p % value_planes * tl.load(starts + bands)
    at = (p * bands * H * W)[:, None] + (i * W + j)[None, :]
    zero = tl.zeros((CHANNELS, BLOCK), x.dtype.element_ty)
    errors, duals, images = zero, zero, zero
    for group in range(bands // group_size):
        squares = zero
        if target is None:
            for m in range(group * group_size, (group + 1) * group_size):
                z, old = _terms(u + at, planes, weights, shifts, starts, m, i, j, live, H, W, start)
                squares += (old + 2 * z) * (old + 2 * z)
        for m in range(group * group_size, (group + 1) * group_size):
            z, old = _terms(u + at, planes, weights, shifts, starts, m, i, j, live, H, W, start)
            if target is None:
                radius = tl.load(scales + b * (bands // group_size) + group)
                scale = radius / tl.sqrt(tl.sum(squares, 0))
                projection = tl.where(scale < 1, scale, 1)[None, :] * (old + 2 * z)
            else:
                misfit = _misfit(
                    old + 2 * z, target, mask, clipped, basis, has_mask, has_clipped,
                    b, i, j, live, h, w, C,
                )  # fmt: skip
                projection = tl.load(scales + b) * misfit
            error, band = projection - z - old, at + tl.cast(m, tl.int64) * H * W
            if task == ADVANCE:
                tl.store(u + band, old + tl.load(rules + 2 * b) * error, live)
            elif task == REPORT:
                tl.store(out + band, -tl.load(rules + 2 * b + 1) * projection, live)
            else:
                errors += error * error
                duals += projection * projection
                images += z * z
    if task == MEASURE:
        tl.store(out + 3 * tl.program_id(0), tl.sum(errors))
        tl.store(out + 3 * tl.program_id(0) + 1, tl.sum(duals))
        tl.store(out + 3 * tl.program_id(0) + 2, tl.sum(images))


@triton.jit
def _terms(
    u: Block, planes: Block, weights: Block, shifts: Block, starts: Block, m: Block, i: Block,
    j: Block, live: Block, H: Block, W: Block, start: Block,
) -> tuple[Block, Block]:  # fmt: skip
    """z and u in band m, both zero where not `live`."""
    first, last = tl.load(starts + m), tl.load(starts + m + 1)
    z = tl.where(live, _filtered(planes, weights, shifts, first, last, i, j, H, W), 0)
    old = -z
    if start == 0:
        old = tl.load(u + tl.cast(m, tl.int64) * H * W, live, other=0)
    return z, old


@triton.jit
def _misfit(
    point: Block, target: Block, mask: Block, clipped: Block, basis: Block, has_mask: Block,
    has_clipped: Block, b: Block, i: Block, j: Block, live: Block, h: Block, w: Block, C: Block,
) -> Block:  # fmt: skip
    channel, seen, pixel = tl.arange(0, point.shape[0]), (i < h) & (j < w), i * w + j
    live = live & seen[None, :]
    at = ((b * C + channel) * h * w)[:, None] + pixel[None, :]
    error = tl.where(live, point - tl.load(target + at, live, other=0), 0)
    misfit = error
    if has_clipped != 0:
        for c in range(C):
            axis = tl.load(basis + channel * C + c, channel < C, other=0)[:, None]
            sensed = tl.sum(axis * error, 0)
            is_clipped = tl.load(clipped + (b * C + c) * h * w + pixel, seen, other=0) != 0
            misfit -= axis * tl.where(is_clipped & (sensed > 0), sensed, 0)[None, :]
    if has_mask != 0:
        misfit *= tl.load(mask + b * h * w + pixel, seen, other=0)[None, :]
    return tl.where(live, misfit, 0)


@compiled("value_planes", "add", "bands")
def adjoint(
    out: Block, u: Block, values: Block, value_planes: Block, shifts: Block, starts: Block,
    rules: Block, C: Block, H: Block, W: Block,
    add: Block, bands: Block, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """-A*u / δ on BLOCK pixels of one plane, given the shifts with their signs changed."""
    plane, i, j, inside = locate(H, W, BLOCK)
    p = plane + tl.arange(0, 1)
    weights = values + p % value_planes * tl.load(starts + bands)
    total = tl.zeros((1, BLOCK), u.dtype.element_ty)
    for m in range(bands):
        first, last = tl.load(starts + m), tl.load(starts + m + 1)
        total += _filtered(u + (p * bands + m) * H * W, weights, shifts, first, last, i, j, H, W)
    value, at = tl.load(rules + 2 * (plane // C) + 1) * tl.sum(total, 0), (plane * H + i) * W + j
    if add != 0:
        value += tl.load(out + at, inside, other=0)
    tl.store(out + at, value, inside)

"""The two passes of a multiplicative update in Triton. A program takes BLOCK flattened samples."""

import triton
import triton.language as tl

from ppd_torch.backends.cuda._compile import Block, compiled


@triton.jit
def _clamp(value: Block, least: Block, most: Block) -> Block:
    """Clamp a value, but let NaN through."""
    return tl.where(value < least, least, tl.where(value > most, most, value))


@compiled("count")
def slope(
    light: Block, excess: Block, background: Block, ceiling: Block, count: Block,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Replace the light by the derivative of the data term."""
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = at < count
    value, limit = tl.load(light + at, inside, other=0), tl.load(ceiling + at, inside, other=0)
    value = tl.where(value < 0, 0, value)
    misfit = value - tl.load(excess + at, inside, other=0)
    result = misfit / (value + tl.load(background + at, inside, other=1))
    tl.store(light + at, tl.where(result > limit, limit, result), inside)


@compiled("samples", "axes")
def update(
    ahead: Block, x: Block, y: Block, gradient: Block, curvature: Block, weights: Block,
    strides: Block, numbers: Block, samples: Block, axes: Block, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Update x, and write the next y to `ahead`. `numbers` holds the momentum and the limits."""
    blocks = (samples + BLOCK - 1) // BLOCK
    scene = (tl.program_id(0) // blocks).to(tl.int64)
    index = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    i = index % samples
    at, own = scene * samples + i, y + scene * samples
    y2 = tl.load(own + i)
    total, bound = tl.load(gradient + at), tl.zeros_like(y2)
    for axis in range(axes):
        forward = tl.load(strides + axis)
        back = samples - forward
        i1, i3 = (i + back) % samples, (i + forward) % samples
        y0, y1 = tl.load(own + (i1 + back) % samples), tl.load(own + i1)
        y3, y4 = tl.load(own + i3), tl.load(own + (i3 + forward) % samples)
        first = weights + 2 * (scene * axes + axis) * samples
        second = first + samples
        before = tl.load(first + i1) + tl.load(first + i)
        after = tl.load(first + i) + tl.load(first + i3)
        b1, b2, b3 = tl.load(second + i1), tl.load(second + i), tl.load(second + i3)
        rise_before, rise_after = y2 - y1, y3 - y2
        total += (before * rise_before - after * rise_after) / 2
        total += b1 * (rise_before - (y1 - y0)) + b3 * ((y4 - y3) - rise_after)
        total -= 2 * b2 * (rise_after - rise_before)
        bound += before + after + 4 * (b1 + 2 * b2 + b3)
    factor = 1 - total / (tl.load(curvature + at) + tl.load(numbers + 1) * bound * y2)
    new = y2 * _clamp(factor, tl.load(numbers + 2), tl.load(numbers + 3))
    new, old = tl.where(new < tl.load(numbers + 6), tl.load(numbers + 6), new), tl.load(x + at)
    trend = tl.load(numbers) * (new - old) / (new + old)
    trend = _clamp(trend, tl.load(numbers + 4), tl.load(numbers + 5))
    tl.store(x + at, new, index < samples)
    tl.store(ahead + at, new * (1 + trend) / (1 - trend), index < samples)

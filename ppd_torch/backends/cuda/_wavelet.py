"""The wavelet pass in Triton. Each program takes BLOCK samples of one plane."""

import triton
import triton.language as tl

from ppd_torch.backends._interfaces import WaveletRule
from ppd_torch.backends.cuda._compile import Block, compiled

RULE = tl.constexpr(len(WaveletRule._fields))
U_X, U_S, OUT_X, OUT_S, CLIP_Y, CLIP_U, Y_CLIP, Y_Y, BACK_NEW, BACK_OLD = map(
    tl.constexpr, range(len(WaveletRule._fields))
)


@triton.jit
def locate(height: Block, width: Block, BLOCK: tl.constexpr) -> tuple[Block, Block, Block, Block]:
    """This program's plane, its rows and columns, and which of them lie within height × width."""
    blocks = (height * width + BLOCK - 1) // BLOCK
    index = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    plane = (tl.program_id(0) // blocks).to(tl.int64)
    return plane, index // width % height, index % width, index < height * width


@triton.jit
def _banded(line: Block, stride: Block, n: Block, size: Block, band: Block, length: Block) -> Block:
    total = tl.zeros(n.shape, line.dtype.element_ty)
    for k in range(length):
        sample = tl.load(line + (n + k - length // 2 + size) % size * stride)
        total += tl.load(band + n * length + k) * sample
    return total


@compiled("bands", "length")
def gram_columns(
    out: Block, x: Block, band: Block, bands: Block, H: Block, W: Block,
    length: Block, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    p, i, j, inside = locate(H, W, BLOCK)
    total = _banded(x + p * H * W + j, W, i, H, band + p % bands * H * length, length)
    tl.store(out + (p * H + i) * W + j, total, inside)


@compiled("bands", "rule_count", "length")
def gram_rows(
    u: Block, out: Block, x: Block, columns: Block, shift: Block, band: Block, bands: Block,
    rules: Block, rule_count: Block, H: Block, W: Block, length: Block, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Finish s = Gx + shift, with G = 0 if there are no taps, and mix it with x."""
    p, i, j, inside = locate(H, W, BLOCK)
    row, rule = (p * H + i) * W, rules + p % rule_count * RULE
    sample, slope = tl.load(x + row + j), tl.load(shift + row + j)
    slope += _banded(columns + row, 1, j, W, band + p % bands * W * length, length)
    tl.store(u + row + j, tl.load(rule + U_X) * sample + tl.load(rule + U_S) * slope, inside)
    tl.store(out + row + j, tl.load(rule + OUT_X) * sample + tl.load(rule + OUT_S) * slope, inside)


@triton.jit
def _analysed(
    line: Block, stride: Block, n: Block, size: Block, taps: Block, length: Block
) -> Block:
    """Entry n of [low | high]. An odd last sample joins the low band unchanged."""
    lows, period = (size + 1) // 2, tl.maximum(size // 2 * 2, 1)
    first = 2 * (n % lows) + 1 - length // 2 + length * period
    total = tl.zeros(n.shape, line.dtype.element_ty)
    for k in range(length):
        total += tl.load(taps + n // lows * length + k) * tl.load(
            line + (first + k) % period * stride
        )
    return tl.where(2 * n + 1 == size, tl.load(line + (size - 1) * stride), total)


@triton.jit
def _synthesised(
    line: Block, stride: Block, n: Block, size: Block, taps: Block, length: Block
) -> Block:
    lows, pairs, ahead = (size + 1) // 2, tl.maximum(size // 2, 1), n + length // 2 - 1
    total = tl.zeros(n.shape, line.dtype.element_ty)
    for m in range(length // 2):
        k, pair = 2 * m + ahead % 2, (ahead // 2 - m + length * pairs) % pairs
        total += tl.load(taps + k) * tl.load(line + pair * stride)
        total += tl.load(taps + length + k) * tl.load(line + (lows + pair) % size * stride)
    return tl.where(n == size // 2 * 2, tl.load(line + size // 2 * stride), total)


@compiled("inverse", "length")
def filter_columns(
    out: Block, source: Block, taps: Block, h: Block, w: Block, H: Block, W: Block,
    inverse: Block, length: Block, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Analyse or synthesise the columns of the top left h × w corner."""
    p, i, j, inside = locate(h, w, BLOCK)
    if inverse != 0:
        value = _synthesised(source + p * H * W + j, W, i, h, taps, length)
    else:
        value = _analysed(source + p * H * W + j, W, i, h, taps, length)
    tl.store(out + (p * H + i) * W + j, value, inside)


@compiled("bound_count", "bound_rows", "rule_count", "is_last", "length")
def analyse_rows(
    out: Block, source: Block, y: Block, bounds: Block, bound_count: Block, bound_rows: Block,
    rules: Block, rule_count: Block, taps: Block, h: Block, w: Block, H: Block, W: Block,
    is_last: Block, length: Block, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Finish a level, update y on its finished bands, and leave there what is to be synthesised."""
    p, i, j, inside = locate(h, w, BLOCK)
    row, rule = (p * H + i) * W, rules + p % rule_count * RULE
    u = _analysed(source + row, 1, j, w, taps, length)
    finished = inside & ((2 * i >= h) | (2 * j >= w) | (is_last != 0))
    old = tl.load(y + row + j, finished, other=0)
    limit = tl.load(bounds + (p % bound_count * bound_rows + i % bound_rows) * W + j)
    new = tl.load(rule + CLIP_Y) * old + tl.load(rule + CLIP_U) * u
    new = tl.where(new > limit, limit, tl.where(new < -limit, -limit, new))  # Keeps a NaN.
    new = tl.load(rule + Y_CLIP) * new + tl.load(rule + Y_Y) * old
    tl.store(y + row + j, new, finished)
    back = tl.load(rule + BACK_NEW) * new + tl.load(rule + BACK_OLD) * old
    tl.store(out + row + j, tl.where(finished, back, u), inside)


@compiled("add", "length")
def synthesise_rows(
    out: Block, source: Block, taps: Block, h: Block, w: Block, H: Block, W: Block,
    add: Block, length: Block, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    p, i, j, inside = locate(h, w, BLOCK)
    row = (p * H + i) * W
    value = _synthesised(source + row, 1, j, w, taps, length)
    if add != 0:
        value += tl.load(out + row + j, inside, other=0)
    tl.store(out + row + j, value, inside)

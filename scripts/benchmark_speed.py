"""The speed of `deblur` and of the published iteration, as ratios to peers in the same run.

    python scripts/benchmark_speed.py [--device cuda] [--plot FILE] [PART ...]

The picture is 512 x 512 x 3 in float32, under the 9 x 9 Gaussian and noise of 1%.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import skimage.data
import torch
from skimage import restoration
from timing import deepinv_peers
from timing.clock import KERNEL, Clock, Trace, made_periodic, photographed, psnr, published
from timing.shaken import mirrored_under, shake_of
from torch import Tensor

import ppd_torch as ppd

PARTS = "rate", "deblur", "peers", "sizes", "host", "blind", "busy"
TRIPS = 20  # that are timed at once
SPINNING = "import time\nwhile time.process_time() < 120: sum(range(10**5))"
NEAR_ENOUGH = 0.1  # dB
SIZES = (16, 256), (1, 512), (1, 1024), (1, 2048), (1, 4896)  # (pictures, side)


def unfused(call: Callable[[], Tensor]) -> Tensor:
    with mock.patch.dict(os.environ, PPD_TORCH_FUSED="0"):
        return call()


def peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    if sys.platform == "win32":
        return float("nan")
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def rate(observed: Tensor, clock: Clock) -> None:
    peaks = []
    for updates in (50, 50, 1000):
        published(observed, "haar", updates)
        peaks.append(peak_megabytes(clock.device))
    print(f"Peak memory: {peaks[1]:.0f} MiB after 50 updates, {peaks[2]:.0f} MiB after 1000")
    print("One iteration, set-up included (ms)   fused   plain  deepinv   deepinv / fused")
    blur, counts = deepinv_peers.circular_blur(observed), (400, 10, 15)
    for wavelet in ("haar", "db4"):
        times = clock.medians(
            partial(published, observed, wavelet, counts[0]),
            partial(unfused, partial(published, observed, wavelet, counts[1])),
            partial(
                deepinv_peers.wavelet_gradient(wavelet, counts[2], clock.device), observed, blur
            ),
        )
        fused, plain, peer = (1e3 * t / count for t, count in zip(times, counts, strict=True))
        print(f"  {wavelet:33} {fused:7.2f} {plain:7.1f} {peer:8.1f} {peer / fused:17.1f}")


def round_trips(image: Tensor) -> None:
    for _ in range(TRIPS):
        torch.fft.irfft2(torch.fft.rfft2(image))


def deblur(observed: Tensor, truth: Tensor, clock: Clock) -> None:
    print(
        "deblur, estimation included              ms   FFT round trips    PSNR  plain  100 updates"
    )
    for prior in ("frame", "tv"):
        call = partial(ppd.deblur, observed, KERNEL, prior=prior)
        seconds, trips = clock.medians(call, partial(round_trips, observed), rounds=9)
        scores = (psnr(x, truth) for x in (call(), unfused(call), call(iterations=100)))
        figures = f"{1e3 * seconds:7.0f} {TRIPS * seconds / trips:17.1f}"
        print(f"  {prior:33} {figures} " + "{:7.2f} {:6.2f} {:12.2f}".format(*scores))
    calls = [partial(ppd.deblur, observed, KERNEL, prior=name) for name in ("learned", "frame")]
    learned, frame = clock.medians(*calls, rounds=9)
    score = psnr(calls[0](), truth)
    print(f"  learned {1e3 * learned:33.0f}   {learned / frame:.1f} times frame {score:7.2f}")


def peers(observed: Tensor, truth: Tensor, clock: Clock) -> dict[str, Trace]:
    def points(*calls: Callable[[], Tensor], rounds: int = 3) -> Trace:
        times = clock.medians(*calls, rounds=rounds)
        return [(seconds, psnr(call(), truth)) for seconds, call in zip(times, calls, strict=True)]

    def by_channel(restore: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Tensor:
        planes = made_periodic(observed)[0].roll((8, 8), (1, 2)).cpu().numpy()
        restored = torch.from_numpy(np.stack([restore(plane, KERNEL.numpy()) for plane in planes]))
        return restored.roll((-8, -8), (1, 2))

    def wiener(plane: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return restoration.unsupervised_wiener(plane, kernel, rng=0)[0]

    ours = partial(ppd.deblur, observed, KERNEL)
    lucy = {
        n: partial(by_channel, partial(restoration.richardson_lucy, num_iter=n))
        for n in (3, 10, 30)
    }
    calls: dict[str, Callable[[], Tensor]] = {
        "ppd.deblur": ours,
        "scikit-image unsupervised_wiener": partial(by_channel, wiener),
        "scikit-image richardson_lucy, up to 30": lucy[30],
    }
    curves = {
        "ppd.deblur, 2 to 40 updates": points(
            *(partial(ours, iterations=n) for n in (2, 4, 7, 10, 20, 40))
        ),
        "scikit-image richardson_lucy, up to 30": points(lucy[3], lucy[10]),
    }
    searched = {}
    traces = {way: way.trace(observed, truth, clock) for way in deepinv_peers.candidates()}
    for name, ways in [
        ("deepinv TV, to its best", list(traces)),
        ("deepinv TV, circular, to its best", [way for way in traces if way.solver != "FISTA"]),
    ]:
        level = max(score for way in ways for _, score in traces[way]) - NEAR_ENOUGH
        _, count, way = min(
            (seconds, count, way)
            for way in ways
            for count, (seconds, score) in enumerate(traces[way], 1)
            if score >= level
        )
        curves[f"deepinv TV, {way.solver}"] = traces[way]
        way = way._replace(iterations=count)
        searched[name] = partial(way.restore, observed)
        print(f"{name}: {way}")

    # The search only picks the settings. The ratios come from rounds in which all take turns.
    contenders = calls | searched
    rows = dict(zip(contenders, points(*contenders.values(), rounds=9), strict=True))
    print(f"Observed: {psnr(observed, truth):.2f} dB".ljust(47) + "ms    PSNR  time / ours")
    for name, (seconds, score) in rows.items():
        print(
            f"  {name:39} {1e3 * seconds:7.0f} {score:7.2f} {seconds / rows['ppd.deblur'][0]:12.1f}"
        )
    for name in calls:
        curves.setdefault(name, []).append(rows[name])
    return curves


def sizes(observed: Tensor, clock: Clock) -> None:
    print("ns per pixel         deblur   one published update")
    costs = []
    for count, side in SIZES:
        batch = mosaic(observed, count, side)
        calls = [partial(published, batch, "haar", updates) for updates in (2, 42)]
        rounds = 3 if side > 1024 else 9
        # A call that follows `deblur` waits for fresh memory, which would spoil the difference.
        few, many = clock.medians(*calls, rounds=rounds)
        (whole,) = clock.medians(partial(ppd.deblur, batch, KERNEL), rounds=rounds)
        costs.append(1e9 * np.array([whole, (many - few) / 40]) / (count * side**2))
        print(f"  {count:2} of {side:4}² {costs[-1][0]:13.0f} {costs[-1][1]:22.2f}")
    ratios = costs[-1] / costs[1]
    print(f"  24 MP / 512² {ratios[0]:12.2f} {ratios[1]:22.2f}")


def host(observed: Tensor, clock: Clock) -> None:
    """What a batch of 32 costs the solving thread, with next to no work for the device."""
    crops = torch.cat(observed[..., 200:216, :].split(16, -1))
    batch = (255 * crops).round().clamp(0, 255).byte()
    plan = ppd.plan(batch, KERNEL, iterations=1)
    (seconds,) = clock.medians(plan.run, rounds=9)
    print(f"Solving thread, with the plan made ahead: {1e3 * seconds / 32:.2f} ms an image")


def blind(observed: Tensor, clock: Clock) -> None:
    """The unit is the round trip of this picture, times the ratio of the areas."""
    scene, size = skimage.data.astronaut(), (3000, 4000)
    torch.manual_seed(0)
    ppd.deblur(mirrored_under(scene, shake_of(15), (256, 256)).to(clock.device))  # A warm-up.
    print("Told nothing, 12 megapixels     s   FFT round trips   of which the plan   found")
    for name, kernel in (("a shake of 35 pixels", shake_of(35)), ("sharp", torch.ones(1, 1))):
        image = mirrored_under(scene, kernel, size).to(clock.device)
        (before,), start = clock.medians(partial(round_trips, observed)), clock.now()
        plan, planned = ppd.plan(image), clock.now() - start
        (found,), whole = plan.run(return_info=True)[1].blur, clock.now() - start
        (after,) = clock.medians(partial(round_trips, observed))
        unit = (before + after) / 2 / TRIPS * image.numel() / observed.numel()
        figures = f"{whole:9.1f} {whole / unit:17.1f} {planned / unit:19.1f}"
        print(f"  {name:21} {figures}   {found.kind}, {found.size:.0f} pixels")


def busy(observed: Tensor, clock: Clock) -> None:
    """Means, since a median would hide the calls in which a thread is kept waiting."""

    def mean_time() -> float:
        return clock.once(lambda: [ppd.deblur(observed, KERNEL) for _ in range(30)]) / 30

    ppd.deblur(observed, KERNEL)
    quiet, cores = mean_time(), len(getattr(os, "sched_getaffinity", lambda _: [])(0))
    with ExitStack() as others:
        for _ in range(cores or os.cpu_count() or 1):
            spinner = others.enter_context(subprocess.Popen([sys.executable, "-c", SPINNING]))
            others.callback(spinner.kill)
        time.sleep(0.5)
        first, later = mean_time(), mean_time()
    print(f"deblur on a quiet machine: {1e3 * quiet:.0f} ms. With a busy process for each core:")
    print(f"  {first / quiet:.1f} times as long in the first 30 calls, then {later / quiet:.1f}")


def mosaic(picture: Tensor, count: int, side: int) -> Tensor:
    """Pictures of another size, cut from mirrored copies of this one."""
    per_side = round(count**0.5)
    margins = [(0, 0), (0, 0), *[(0, per_side * side - n) for n in picture.shape[-2:]]]
    whole = torch.from_numpy(np.pad(picture.cpu().numpy(), margins, "symmetric")).to(picture)
    return torch.cat([tile for row in whole.split(side, -2) for tile in row.split(side, -1)])


def plot(curves: dict[str, Trace], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        style = {"marker": "*", "markersize": 14, "zorder": 3} if name == "ppd.deblur" else {}
        axes.plot(*zip(*curve, strict=True), **({"marker": "."} | style), label=name)
    axes.set(xscale="log", xlabel="seconds", ylabel="PSNR over the whole frame (dB)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize=8, frameon=False)
    figure.savefig(path, dpi=110)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--plot", type=Path, help="where to draw PSNR against time")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("there is no CUDA device; leave --device out")

    parts = args.parts or PARTS
    clock = Clock(args.device, time.process_time if args.cpu_time else time.perf_counter)
    scene = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None].float() / 255
    scene = torch.nn.functional.interpolate(scene, 512 + len(KERNEL) - 1, mode="bicubic")
    truth, observed = photographed(scene.clamp(0, 1).contiguous().to(args.device))
    print(f"torch {torch.__version__} on {args.device}, {torch.get_num_threads()} thread(s)")
    if "rate" in parts:
        rate(observed, clock)
    if "deblur" in parts:
        deblur(observed, truth, clock)
    if "peers" in parts:
        curves = peers(observed, truth, clock)
        if args.plot:
            plot(curves, args.plot)
    if "sizes" in parts:
        sizes(observed, clock)
    if "host" in parts:
        host(observed, clock)
    if "blind" in parts:
        blind(observed, clock)
    if "busy" in parts:
        busy(observed, clock)


if __name__ == "__main__":
    main()

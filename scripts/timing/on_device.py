"""The parts of `check_gpu.py` that no other script has: python -m timing.on_device PART DEVICE."""

import contextlib
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import torch
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.cli import main as command
from ppd_torch.datasets import write_image
from ppd_torch.operators import gaussian_kernel
from ppd_torch.restore import RestorationWarning
from timing.clock import KERNEL, psnr, published
from timing.shaken import built_in_scene, mirrored_under, shake_of

SIGMA = 2.0
LEAST_AGREEMENT = 45.0  # dB, which is about a grey level and a half


def describe(device: torch.device) -> None:
    for name in ("torch", "triton", "numba", "deepinv"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            print(name, metadata.version(name), end=", ")
    print(f"ppd-torch {ppd.__version__}, {torch.get_num_threads()} CPU thread(s)")
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        memory = f"{card.total_memory / 2**30:.0f} GiB"
        print(f"{card.name}, sm_{card.major}{card.minor}, {memory}, CUDA {torch.version.cuda}")


def agreement(device: torch.device) -> None:
    """A fused step that fails its own check says so in a warning, which the report keeps."""
    soft = mirrored_under(built_in_scene(), KERNEL, (256, 384)) / 255
    shaken = mirrored_under(built_in_scene(), shake_of(15), (256, 384)) / 255
    calls: dict[str, Callable[[torch.device | str], Tensor]] = {
        "frame prior": lambda on: ppd.deblur(soft.to(on), KERNEL),
        "total variation": lambda on: ppd.deblur(soft.to(on), KERNEL, prior="tv"),
        "learned prior": lambda on: ppd.deblur(soft.to(on), KERNEL, prior="learned"),
        "photon counts": lambda on: ppd.deblur(soft[:1].to(on), KERNEL, likelihood="photons"),
        "no kernel given": lambda on: ppd.deblur(shaken.to(on)),
        "published iteration": lambda on: published(soft[None].to(on), "db4", 20),
    }
    failed = []
    for name, call in calls.items():
        try:
            found, expected = call(device).cpu(), call("cpu")
        except Exception as error:
            print(f"{name}: {type(error).__name__}: {error}")
            failed.append(name)
            continue
        score, most = psnr(found, expected.clamp(0, 1)), 255 * (found - expected).abs().max()
        print(f"{name:20} {score:5.1f} dB, at most {most:.2f} grey levels apart")
        failed += [name] * (not score >= LEAST_AGREEMENT)
    if failed:
        sys.exit(f"Failed, or below {LEAST_AGREEMENT:.0f} dB: {', '.join(failed)}")


def known_folder(device: torch.device) -> None:
    kernels = [gaussian_kernel(SIGMA).float()] * (8 if device.type == "cpu" else 128)
    _folder(kernels, device, f"--gaussian={SIGMA}")


def blind_folder(device: torch.device) -> None:
    count = 2 if device.type == "cpu" else 32
    images = _folder([shake_of(11 + n % 15) for n in range(count)], device)
    if device.type == "cuda":
        batch = torch.stack(images).to(device)
        torch.cuda.set_sync_debug_mode("warn")
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            ppd.deblur(batch)
        waits = sum("synchroniz" in str(own.message) for own in said)
        print(f"As one batch, the host waits {waits / count:.0f} times for each picture")


def _folder(kernels: list[Tensor], device: torch.device, *flags: str) -> list[Tensor]:
    """Time the command on a PNG file under each kernel, once one file has had the code compiled."""
    scene = built_in_scene()
    images = [mirrored_under(scene, kernel, (512, 512)) for kernel in kernels]
    with tempfile.TemporaryDirectory() as work:
        for number, image in enumerate(images):
            write_image(Path(work, "in", f"{number}.png"), image)
        for source, target in (("in/0.png", "first.png"), ("in", "out")):
            paths, start = (str(Path(work, own)) for own in (source, target)), time.perf_counter()
            if command(["deblur", *paths, f"--device={device}", *flags]):
                sys.exit("The command failed.")
        rate = len(images) / (time.perf_counter() - start)
    print(f"{rate:.2f} pictures a second, from {len(images)} PNG files of 512 × 512")
    return images


if __name__ == "__main__":
    part, chosen = globals()[sys.argv[1]], torch.device(sys.argv[2])
    if chosen.type == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no CUDA device.")
    warnings.simplefilter("ignore", RestorationWarning)
    torch.manual_seed(0)
    part(chosen)

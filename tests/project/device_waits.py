"""Counts the solves, and the times that the host would wait for a GPU, on the stand-in device.

Given a folder to write in, it tests. Given a number, it reports on a blind batch of that size.
"""

import sys
import threading
from collections import Counter
from contextlib import contextmanager
from dataclasses import is_dataclass
from pathlib import Path
from unittest import mock

import pywt.data
import torch
from narrow_device import DEVICE, WAITS, Factories, Literals

import ppd_torch as ppd
from ppd_torch.cli import main
from ppd_torch.core import batching
from ppd_torch.datasets import read_image, write_image
from ppd_torch.estimate.blur import _pyramid
from ppd_torch.estimate.blur._network import network_round
from ppd_torch.operators import Blur, disk_kernel, gaussian_kernel, motion_kernel
from ppd_torch.restore import _image_plan
from ppd_torch.restore.solvers import _variational

KERNEL = gaussian_kernel(2.0)


@contextmanager
def counting():
    WAITS.clear()
    spy = mock.patch.object(_variational, "solve", wraps=_variational.solve)
    with spy as solves, Factories(), Literals():
        yield solves


def waits():
    return Counter(stack[-1] for stack in WAITS if stack)


def photographs():
    """32 crops in colour, from nearly clean to very noisy."""
    scene = torch.tensor(pywt.data.camera()) / 255 * torch.tensor([0.8, 0.7, 0.5]).view(3, 1, 1)
    crops = torch.stack([scene[:, 60 + 8 * n :, 150:][:, :60, :60] for n in range(32)])
    noise = torch.tensor([0.002, 0.01, 0.05, 0.1]).repeat(8).view(-1, 1, 1, 1)
    blurred = Blur(KERNEL, "valid")(crops)
    return (255 * (0.1 + blurred + noise * torch.randn_like(blurred))).round().clamp(0, 255).byte()


def a_batch_is_one_solve():
    images = photographs()
    with Factories(), Literals():
        on_device = images.to(DEVICE)
    with counting() as solves:
        together, info = ppd.deblur(on_device, KERNEL, return_info=True)
        assert solves.call_count == 1 and len(WAITS) <= 20, (solves.call_count, waits())
        print(f"a batch of 32 waits {len(WAITS)} times")
        together = together.cpu()
    assert len(info.iterations.unique()) > 1
    for item in range(4):
        alone, own = ppd.deblur(images[item], KERNEL, return_info=True)
        assert own.iterations == info.iterations[item]
        assert (alone.int() - together[item]).abs().max() <= 1


def the_tiles_of_an_image_are_one_solve():
    image = Blur(KERNEL, "valid")(torch.tensor(pywt.data.ascent()[:321, :417]) / 300)
    with counting() as solves:
        ppd.deblur((image + 0.01 * torch.randn_like(image)).to(DEVICE), KERNEL, tile=220)
    assert solves.call_count == 1 and len(solves.call_args.args[2]) > 4


def the_command_plans_in_its_reading_threads(folder):
    for number, image in enumerate(photographs()):
        write_image(folder / "in" / f"{number}.png", image)
    threads, choose = set(), _image_plan.choose_model

    def spy(*arguments):
        threads.add(threading.current_thread().name.partition("_")[0])
        return choose(*arguments)

    def run(name):
        assert main(["deblur", str(folder / "in"), str(folder / name), "--gaussian", "2"]) == 0
        return read_image(folder / name / "7.png")

    with (
        mock.patch("ppd_torch.cli._device.choose_device", return_value=DEVICE),
        mock.patch.object(_image_plan, "choose_model", spy),
        counting() as solves,
    ):
        found = run("device")
    assert threads == {"read"} and solves.call_count == 1, (threads, solves.call_count)
    assert len(WAITS) <= 20, waits()
    torch.testing.assert_close(found, run("cpu"), rtol=0, atol=1.5 / 255)


def photon_updates_never_wait():
    counts, totals = torch.poisson(20 * torch.rand(1, 1, 8, 24, 24)), []
    for updates in (6, 30):
        with counting():
            ppd.deblur(counts.to(DEVICE), torch.ones(3, 3, 3), ndim=3, iterations=updates)
        totals.append(waits())
    assert totals[0] == totals[1], totals


def blind_batch(count, side):
    """Crops that each have a blur of their own, of 7 to 19 pixels."""
    scene = torch.tensor(pywt.data.camera()) / 255 * torch.tensor([0.9, 0.8, 0.6]).view(3, 1, 1)
    images = []
    for n in range(count):
        kernel = motion_kernel(7 + 5 * n % 13, 37 * n) if n % 3 else disk_kernel(3 + n % 5)
        images.append(Blur(kernel, "symmetric")(scene[:, 60 + 3 * n :, 150:][:, :side, :side]))
    blurred = torch.stack(images)
    return (255 * (blurred + 0.005 * torch.randn_like(blurred))).round().clamp(0, 255).byte()


def searches_share_their_steps_and_waits():
    images, sizes, precisions = blind_batch(3, 80), [], set()

    def spy(canvas, kernels, inside):
        sizes.append(len(kernels))
        precisions.add((kernels.device, torch.backends.cudnn.conv.fp32_precision))
        return network_round(canvas, kernels, inside)

    with counting(), mock.patch.object(_pyramid, "network_round", spy):
        found = ppd.estimate_psf(images.to(DEVICE)).cpu()
    assert max(sizes) == 3 and precisions == {(DEVICE, "ieee")}, (sizes, precisions)
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"
    # All else runs on the host, such as the sums that choose a support, which a GPU may reorder.
    loading = "_network.py:trained_round", "_score.py:trained_score"
    assert all(place.startswith(("batching.py", "_blind.py", *loading)) for place in waits()), (
        waits()
    )
    assert waits()["batching.py:_answer"] < sum(sizes), (waits(), sizes)
    torch.testing.assert_close(found, ppd.estimate_psf(images), rtol=0, atol=0.01)


def report_on_a_blind_batch(count):
    images, sizes, joined = blind_batch(count, 160), [], batching._joined

    def spy(values, device):
        sizes.extend([len(values)] * is_dataclass(values[0]))
        return joined(values, device)

    with counting(), mock.patch.object(batching, "_joined", spy):
        ppd.deblur(images.to(DEVICE))
    print(f"A blind batch of {count} waits {len(WAITS) / count:.1f} times for each image.")
    print(f"Its {sum(sizes)} rounds run as {len(sizes)} batches. The commonest waits:")
    print(*waits().most_common(8), sep="\n")


if __name__ == "__main__":
    torch.manual_seed(0)
    if sys.argv[1].isdigit():
        sys.exit(report_on_a_blind_batch(int(sys.argv[1])))
    a_batch_is_one_solve()
    the_tiles_of_an_image_are_one_solve()
    the_command_plans_in_its_reading_threads(Path(sys.argv[1]))
    photon_updates_never_wait()
    searches_share_their_steps_and_waits()

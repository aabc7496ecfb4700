"""Batches, the memory budget, running out of memory, and copies to a GPU."""

import gc
import os
import threading
import weakref
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

from ppd_torch.cli import _device, _tasks
from ppd_torch.cli.pipeline import _open_files, _scheduler
from ppd_torch.cli.pipeline._items import ItemResult

RUN = "denoise in out --device cpu"


@pytest.fixture
def solver(monkeypatch):
    """Stands in for the restoration, and lets `solver.check(images, tile)` object to a batch."""
    state = SimpleNamespace(batches=[], check=lambda images, tile: None)

    def solve(task, images, mask, items, tile, progress):
        state.check(images, tile)
        state.batches.append((len(images), images.shape[-1], tile))
        return images.clone(), [ItemResult() for _ in items]

    monkeypatch.setattr(_tasks.Restore, "__call__", solve)
    return state


def test_batches_are_formed_by_size_within_the_budget(command, folder, solver):
    command(RUN)
    assert solver.batches == [(3, 32, None), (3, 40, None)]
    solver.batches.clear()
    command("denoise in small --device cpu --memory 1e-6")
    assert [count for count, *_ in solver.batches] == [1] * 6


def test_images_are_let_go_as_the_run_proceeds(command, folder, solver, monkeypatch):
    alive, counts, decode = weakref.WeakSet(), [], _open_files.decode

    def tracked(*arguments):
        alive.add(image := decode(*arguments))
        counts.append(len(alive))
        return image

    monkeypatch.setattr(_open_files, "decode", tracked)
    gc.disable()
    try:
        command(RUN, "--memory", 1e-6)
    finally:
        gc.enable()
    assert len(counts) == 6 and max(counts) <= 2


def test_reading_and_writing_overlap_the_solve(command, folder, solver, monkeypatch):
    for index in range(6):
        Image.new("L", (1100, 1000)).save(folder / f"{index}.png")
    reads, writes = threading.Semaphore(0), threading.Semaphore(0)
    for name, done in (("decode", reads), ("publish", writes)):
        step = getattr(_open_files, name)
        monkeypatch.setattr(_open_files, name, lambda *a, s=step, d=done: (s(*a), d.release())[0])

    def wait_for_the_neighbours(images, tile):
        if len(solver.batches) == 1:
            assert writes.acquire(timeout=30) and all(reads.acquire(timeout=30) for _ in range(3))

    solver.check = wait_for_the_neighbours
    command(RUN)


@pytest.mark.parametrize(
    "error",
    [
        torch.cuda.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
    ],
)
def test_running_out_of_memory_shrinks_the_batch_then_the_tile(command, folder, solver, error):
    Image.new("L", (600, 8)).save(folder / "wide.png")

    def small_device(images, tile):
        if len(images) > 1 or (tile or images.shape[-1]) > 200:
            raise error

    solver.check = small_device
    command(RUN)
    assert len(solver.batches) == 7 and solver.batches[-1] == (1, 600, 150)


@pytest.mark.parametrize(("error", "message"), [(MemoryError, "memory"), (KeyError, "unexpected")])
def test_a_picture_that_cannot_be_solved_spares_its_batch(command, folder, solver, error, message):
    Image.new("RGB", (32, 32)).save(folder / "2.png")

    def fail_on_black(images, tile):
        if not images.flatten(1).any(1).all():
            raise error

    solver.check = fail_on_black
    result = command(RUN, status=1)
    assert "2.png" in result.err and message in result.err and "1 failed" in result.out


@pytest.fixture
def gpus(monkeypatch):
    """Stands in for four GPUs of generation `gpus.capability`, whose first sum may fail."""
    state = SimpleNamespace(capability=(8, 0), error=None)

    def ones(size, device):
        if state.error:
            raise RuntimeError(state.error)
        return torch.zeros(size)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", lambda index: None)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90a", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: state.capability)
    monkeypatch.setattr(torch, "ones", ones)
    return state


@pytest.mark.parametrize(
    "trouble",
    [{"capability": (6, 1)}, {"error": "CUDA error: no kernel image is available for execution"}],
)
def test_a_gpu_that_is_too_old_gives_way_to_the_cpu(command, folder, solver, gpus, trouble):
    vars(gpus).update(trouble)
    assert "so the CPU is used" in command("denoise in out").err and solver.batches
    assert "--device cpu" in command("denoise in other --device cuda", status=2).err


def test_running_out_of_memory_drops_the_plans_of_cufft(monkeypatch):
    plans = {1: {"a plan"}}
    monkeypatch.setattr(torch.cuda, "Stream", lambda device: None)
    monkeypatch.setattr(torch.backends.cuda, "cufft_plan_cache", plans)
    _device.CudaTransfers(torch.device("cuda:1")).release()
    assert plans == {1: set()}


def test_the_pools_of_threads_follow_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(48), raising=False)
    assert _scheduler.thread_counts(solves_on_cpu=False) == (16, 31)
    assert _scheduler.thread_counts(solves_on_cpu=True) == (12, 13)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert _scheduler.thread_counts(solves_on_cpu=False) == (4, 7)


def test_each_rank_takes_its_own_gpu(monkeypatch, gpus):
    monkeypatch.setenv("LOCAL_RANK", "2")
    chosen = [str(_device.choose_device(name)) for name in ("auto", "cuda", "cuda:1", "cpu")]
    assert chosen == ["cuda:2", "cuda:2", "cuda:1", "cpu"]


def test_copies_are_ordered_against_the_solve(monkeypatch):
    """The order of calls on stand-in streams. The test below runs the real ones."""
    log, names = [], iter(["up", "down"])

    def stream(name):
        event = SimpleNamespace(of=name, synchronize=lambda: log.append(f"host awaits {name}"))
        return SimpleNamespace(
            name=name,
            record_event=lambda: event,
            wait_event=lambda event: log.append(f"{name} awaits {event.of}"),
            wait_stream=lambda other: log.append(f"{name} awaits {other.name}"),
        )

    @contextmanager
    def on(stream):
        log.append(f"copy on {stream.name}")
        yield

    monkeypatch.setattr(torch.cuda, "Stream", lambda device: stream(next(names)))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream("solve"))
    monkeypatch.setattr(torch.cuda, "stream", on)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: log.append("pin") or tensor)
    monkeypatch.setattr(
        torch.Tensor, "record_stream", lambda _, s: log.append(f"keep for {s.name}")
    )
    link = _device.CudaTransfers(torch.device("cpu"))
    assert link.fetch(link.send(np.arange(3))())().tolist() == [0, 1, 2]
    assert log == [
        *("copy on up", "pin", "solve awaits up", "keep for solve"),
        *("down awaits solve", "copy on down", "keep for down", "host awaits down"),
    ]


@pytest.mark.cuda
@pytest.mark.parametrize("depth", [8, 16])
def test_a_gpu_gives_the_images_of_the_cpu(command, folder, depth):
    for device in ("cpu", "cuda"):
        command(f"deblur in {device} --gaussian 1 --device {device} --depth {depth}")
    for path in folder.iterdir():
        with Image.open(f"cpu/{path.name}") as cpu, Image.open(f"cuda/{path.name}") as gpu:
            np.testing.assert_allclose(np.asarray(gpu, float), cpu, atol=1)

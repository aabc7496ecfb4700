import os
import runpy
import shutil
import signal
import socket
import subprocess
import sys
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import pywt.data
import torch
from PIL import Image
from scipy.signal import fftconvolve

from ppd_torch.nn import LearnedDeblur, UnrolledPPD

ROOT = Path(__file__).parents[2]
TINY = ["--stages=1", "--width=1", "--patch=40", "--batch-size=1", "--validation=1", "--device=cpu"]


@pytest.fixture(autouse=True)
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    yield
    torch.set_flush_denormal(False)


@pytest.fixture
def photos(tmp_path):
    (folder := tmp_path / "photos").mkdir()
    for name, size in [("aero", 90), ("ascent", 30), ("camera", 70)]:
        Image.fromarray(getattr(pywt.data, name)()[:size, :100]).save(folder / f"{name}.png")
    return folder


@pytest.fixture
def train(monkeypatch, photos, tmp_path):
    def run(name, *options):
        monkeypatch.setattr(sys, "argv", ["train.py", *map(str, [photos, tmp_path / name]), *TINY])
        sys.argv += map(str, options)
        runpy.run_path(str(ROOT / "scripts/train.py"), run_name="__main__")
        return torch.load(tmp_path / name / "checkpoint.pt", weights_only=True)

    return run


def test_a_paused_run_ends_as_an_unbroken_one_does(train, tmp_path):
    whole = train("whole", "--steps", 4)
    assert len(train("paused", "--steps", 4, "--pause-after", 3)["history"]["losses"]) == 3
    resumed = train("paused", "--steps", 4)
    assert resumed["history"]["losses"] == whole["history"]["losses"]
    torch.testing.assert_close(resumed["weights"], whole["weights"], rtol=0, atol=0)
    assert LearnedDeblur.pretrained(tmp_path / "whole/weights.pt").prox.tails[0].weight.any()
    assert Image.open(tmp_path / "whole/loss.png").width > 100
    with pytest.raises(SystemExit, match="another choice of seed"):
        train("whole", "--steps", 5, "--seed", 1)


def test_one_command_trains_both_sets_of_weights_and_stops_with_a_run(
    train, monkeypatch, photos, tmp_path
):
    def call(command):
        train(Path(command[3]).name, *command[4:], *TINY, "--values", "all", "--noise", 0.02)
        return SimpleNamespace(wait=lambda: 0, terminate=None)

    def train_prior(*options):
        arguments = ["train_prior.py", "--share", 1e-4, photos, tmp_path, *options]
        monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
        runpy.run_path(str(ROOT / "scripts/train_prior.py"), run_name="__main__")

    monkeypatch.setattr(subprocess, "Popen", call)
    with pytest.raises(SystemExit, match="first is not finished"):
        train_prior("--pause-after", 1)
    train_prior()
    for name in ("learned.pt", "learned_light.pt"):
        assert LearnedDeblur.pretrained(tmp_path / name).prox.tails[0].weight.any()


@pytest.mark.parametrize("values", ["light", "stored"])
def test_recordings_hold_only_the_values_that_were_asked_for(values, monkeypatch):
    from training import recordings

    monkeypatch.setattr(recordings, "chance", lambda _: False)  # Colour, and a known kernel.
    scene = torch.from_numpy(pywt.data.camera()).expand(3, -1, -1) / 255
    batch = recordings.Recordings([scene], 40, 0, values).draw_batch(0, 8)
    assert batch.is_light.flatten().tolist() == [values == "light"] * 8


def test_values_are_refused_for_a_model_that_is_not_told_of_them(train):
    with pytest.raises(SystemExit, match="design 2"):
        train("run", "--steps", 1, "--values", "light", "--model", "unrolled")


def test_an_interrupt_finishes_its_step_and_saves(train, monkeypatch):
    from training.soap import Soap

    monkeypatch.setattr(Soap, "zero_grad", lambda self: signal.raise_signal(signal.SIGINT))
    before = signal.getsignal(signal.SIGINT)
    assert len(train("run", "--minutes", 5)["history"]["losses"]) == 1
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.parametrize("stored", ["training", "training-0.2"])
def test_a_checkpoint_of_each_release_resumes(train, tmp_path, stored):
    shutil.copytree(ROOT / "tests/fixtures" / stored, tmp_path / "old")
    before = torch.load(tmp_path / "old/checkpoint.pt", weights_only=True)["history"]["losses"]
    assert train("old", "--steps", len(before) + 1)["history"]["losses"][:-1] == before != []


def test_a_new_run_starts_from_given_weights(train, tmp_path):
    first = train("first", "--steps", 3)
    options = "--steps", 1, "--start-from", tmp_path / "first/weights.pt"
    second = train("second", *options, "--lr", 1e-20)
    torch.testing.assert_close(second["weights"], first["weights"])
    with pytest.raises(SystemExit, match=r"'stages': 1.*give the options that match"):
        train("deeper", *options, "--stages", 2)


def test_training_an_unrolled_network_improves_it(train):
    run = train("run", "--model", "unrolled", "--steps", 30, "--lr", 0.3, "--noise", 0.1)
    UnrolledPPD(**run["settings"]).load_state_dict(run["weights"])
    (_, first), (_, last) = run["history"]["validation"]
    assert last > first + 1


@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface's name varies")
def test_two_processes_see_more_patches_than_one(train, monkeypatch, photos, tmp_path):
    """This process is the first of the two. Both are told what torchrun would tell them."""
    one = train("one", "--steps", 2)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MASTER_PORT", str(probe.getsockname()[1]))
    told = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "WORLD_SIZE": "2", "RANK": "0"}
    for name, value in told.items():
        monkeypatch.setenv(name, value)
    join = partial(torch.distributed.init_process_group, timeout=timedelta(minutes=5))
    monkeypatch.setattr(torch.distributed, "init_process_group", join)
    script = [ROOT / "scripts/train.py", photos, tmp_path / "two", *TINY, "--steps", "2"]
    with subprocess.Popen([sys.executable, *script], env=os.environ | {"RANK": "1"}) as second:
        try:
            two = train("two", "--steps", 2)
            assert second.wait(300) == 0
        finally:
            second.kill()
    # The first process starts as a lone one does, but the other's gradients join its own.
    assert two["history"]["losses"][0] == pytest.approx(one["history"]["losses"][0], abs=1e-4)
    tails = [run["weights"]["prox.tails.0.weight"] for run in (one, two)]
    assert (tails[0] - tails[1]).norm() > 0.1 * tails[0].norm()


def test_an_observation_is_its_patch_blurred_by_its_kernel(monkeypatch):
    from training import samples

    monkeypatch.setattr(samples, "GUESSED_SHARE", 0.0)
    monkeypatch.setattr(samples, "MISJUDGED_SHARE", 0.0)
    for _ in range(20):
        batch = samples.draw_batch([torch.rand(3, 70, 90)], 2, 64, level=1e-6)
        reach = batch.kernel.shape[-1] // 2
        expected = fftconvolve(batch.sharp, batch.kernel, mode="valid", axes=(2, 3))
        inner = batch.observed[..., reach:-reach, reach:-reach]
        torch.testing.assert_close(inner, torch.tensor(expected), rtol=0, atol=0.51 / 255)
        torch.testing.assert_close(batch.kernel.sum((1, 2, 3)), torch.ones(2))


def test_soap_is_adam_on_vectors_and_in_the_gradients_singular_basis_on_matrices():
    from training.soap import Soap

    ours, theirs = (torch.ones(5, requires_grad=True) for _ in range(2))
    optimizers = Soap([ours], 0.1), torch.optim.Adam([theirs], 0.1, (0.95, 0.99), eps=1e-10)
    for gradient in torch.randn(4, 5):
        ours.grad = theirs.grad = gradient
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs)

    # Under a constant gradient U Σ V*, Adam moves by its sign, and SOAP by about U V*.
    weight = torch.zeros(4, 4, dtype=torch.float64, requires_grad=True)
    weight.grad, optimizer = torch.randn_like(weight), Soap([weight], 1.0)
    for _ in range(300):
        before = weight.detach().clone()
        optimizer.step()
    U, _, Vh = torch.linalg.svd(weight.grad)
    torch.testing.assert_close(before - weight.detach(), U @ Vh, rtol=0, atol=0.15)


def test_the_depth_experiment_trains_and_plots(tmp_path):
    import unrolled_depth as experiment

    pictures = [torch.tensor(pywt.data.ascent())[None] / 255]
    net, pair = UnrolledPPD(2), experiment.patches(pictures, 4, 0.01)
    before = experiment.score(net, pair)
    experiment.train(net, pictures, 6, 0.01)
    after = experiment.score(net, pair)
    assert after > before
    scores = {("a", "untrained"): [before], ("a", "trained"): [after]}
    experiment.plot([2], scores, 20.0, tmp_path / "depth.png")
    assert Image.open(tmp_path / "depth.png").width > 100


def test_the_layer_example_improves_on_its_start():
    names = runpy.run_path(str(ROOT / "examples/solver_layer.py"))
    assert names["after"] > names["before"] + 0.3


def test_the_kernel_example_finds_the_kernel():
    names = runpy.run_path(str(ROOT / "examples/learn_kernel.py"))
    assert names["kernel_error"] < 0.05
    assert names["scores"][-1] > names["scores"][0] + 1

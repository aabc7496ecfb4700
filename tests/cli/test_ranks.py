"""Two processes on this machine."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

FLAGS = "--gaussian 1 --device cpu --report report.json"
DIES_WHILE_WRITING = """
import os, pathlib, sys
from ppd_torch.cli import main

def replace(path, target, replace=pathlib.Path.replace):
    if target.name == "3.png":  # It is recorded, but not yet in place.
        os._exit(9)
    return replace(path, target)

pathlib.Path.replace = replace
sys.exit(main())
"""
FREEZES = """
import sys, time
from ppd_torch.cli import _run, main

_run.Run._do_share = lambda *arguments: time.sleep(600)
sys.exit(main())
"""


@pytest.fixture
def rendezvous():
    """The port and the environment that keep the ranks on the loopback interface."""
    loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    if not loopback:
        pytest.skip("needs a loopback interface of known name")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    return port, {**os.environ, "GLOO_SOCKET_IFNAME": loopback[0], "OMP_NUM_THREADS": "1"}


def statuses():
    return [entry["status"] for entry in json.loads(Path("report.json").read_text())["files"]]


def test_a_killed_rank_then_torchrun_give_the_images_of_one_process(command, folder, rendezvous):
    port, environment = rendezvous
    arguments = f"deblur in two {FLAGS}".split()
    command(f"deblur in one {FLAGS}")

    shared = {**environment, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2"}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", DIES_WHILE_WRITING, *arguments], env={**shared, "RANK": rank}
        )
        for rank in "01"
    ]
    try:
        assert [rank.wait(300) for rank in ranks] == [1, 9]
    finally:
        for rank in ranks:
            rank.kill()
    assert statuses()[::2] == ["done"] * 3 and statuses()[3] == "pending"

    torchrun = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port"
    line = [sys.executable, *torchrun.split(), port, "-m", "ppd_torch", *arguments]
    result = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("0 failed") == 1
    assert statuses()[::2] == ["skipped"] * 3 and statuses()[3] == "done"
    assert not list(Path("two").rglob("*.partial"))
    for path in folder.iterdir():
        with Image.open(f"one/{path.name}") as one, Image.open(f"two/{path.name}") as two:
            np.testing.assert_array_equal(two, one)


def test_a_signal_ends_the_wait_for_a_frozen_rank(command, folder, rendezvous):
    port, environment = rendezvous
    shared = {**environment, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2"}
    first, frozen = (
        subprocess.Popen(
            [sys.executable, *start, *f"deblur in out {FLAGS} --iterations 1".split()],
            env={**shared, "RANK": rank},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank, start in (("0", ["-m", "ppd_torch"]), ("1", ["-c", FREEZES]))
    )
    try:
        while len(list(Path("out").glob("*.png"))) < 3 and first.poll() is None:
            time.sleep(0.1)
        time.sleep(1)
        first.send_signal(signal.SIGTERM)
        summary, _ = first.communicate(timeout=60)
    finally:
        for rank in (first, frozen):
            rank.kill()
            rank.communicate()
    assert first.returncode == 143 and "0 failed, 3 pending" in summary

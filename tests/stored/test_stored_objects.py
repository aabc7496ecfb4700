"""Objects and state dicts that a release saved still load, and compute what they did."""

import io
import runpy
from functools import cache
from pathlib import Path

import pytest
import torch

MAKERS = {
    folder.name: runpy.run_path(str(folder / "make.py"))
    for folder in sorted((Path(__file__).parents[1] / "fixtures").glob("stored-*"))
}
STORED = {
    release: torch.load(maker["OBJECTS"], weights_only=True)["objects"]
    for release, maker in MAKERS.items()
}


@cache
def cases(release):
    return MAKERS[release]["cases"]()


def case(release, name):
    if name not in cases(release):
        pytest.skip("needs an optional package")
    return cases(release)[name]


def saved(form):
    kept = [(r, name) for r in STORED for name in STORED[r] if STORED[r][name][form] is not None]
    return pytest.mark.parametrize(("release", "name"), kept)


def assert_same_outputs(outputs, stored):
    torch.testing.assert_close(list(outputs), stored["outputs"], rtol=1e-6, atol=1e-6)


@saved("whole")
def test_an_object_saved_whole_gives_the_same_outputs(release, name):
    (_, use), stored = case(release, name), STORED[release][name]
    thing = torch.load(io.BytesIO(stored["whole"].numpy().tobytes()), weights_only=False)
    assert repr(thing)  # It reads attributes that computing does not.
    assert_same_outputs(use(thing), stored)


@saved("state")
def test_a_state_dict_loads_strictly_and_gives_the_same_outputs(release, name):
    (build, use), stored = case(release, name), STORED[release][name]
    module = build()
    # Only loading can bring these back.
    module.load_state_dict({key: torch.ones_like(x) for key, x in module.state_dict().items()})
    module.load_state_dict(stored["state"], strict=True)
    assert_same_outputs(use(module), stored)

"""Objects and state dicts that version 0.1 saved still load, and compute what they did."""

import io
import runpy
from functools import cache
from pathlib import Path

import pytest
import torch

MAKER = runpy.run_path(str(Path(__file__).parents[1] / "fixtures/stored-0.1/make.py"))
STORED = torch.load(MAKER["OBJECTS"], weights_only=True)
OBJECTS = STORED["objects"]
cases = cache(MAKER["cases"])


def case(name):
    if name not in cases():
        pytest.skip("needs an optional package")
    return cases()[name]


def assert_same_outputs(outputs, name):
    torch.testing.assert_close(list(outputs), OBJECTS[name]["outputs"], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in OBJECTS if OBJECTS[name]["whole"] is not None])
def test_an_object_saved_whole_gives_the_same_outputs(name):
    _, use = case(name)
    thing = torch.load(io.BytesIO(OBJECTS[name]["whole"].numpy().tobytes()), weights_only=False)
    assert repr(thing)  # It reads attributes that computing does not.
    assert_same_outputs(use(thing), name)


@pytest.mark.parametrize("name", [name for name in OBJECTS if OBJECTS[name]["state"] is not None])
def test_a_state_dict_loads_strictly_and_gives_the_same_outputs(name):
    build, use = case(name)
    module = build()
    for key, tensor in module.state_dict().items():  # Only loading can bring these back.
        module.load_state_dict({key: torch.ones_like(tensor)}, strict=False)
    module.load_state_dict(OBJECTS[name]["state"], strict=True)
    assert_same_outputs(use(module), name)

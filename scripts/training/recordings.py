"""Batches of what `deblur` hands to the network, once it has surveyed a simulated photograph.

A survey needs a picture several times the size of a patch, and takes as long as a training step.
So a few dozen surveyed pictures are kept, patches are cut from them, and new ones replace the
oldest as the run goes on. Each depends on its number alone, which lets a run resume exactly.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

import torch
from restoration.troubles import below
from torch import Tensor

from ppd_torch import deblur
from ppd_torch.nn import Evidence
from ppd_torch.operators import Blur
from ppd_torch.restore._model import Restored, Tiles
from ppd_torch.restore.solvers._learned import LearnedPrior, evidence_of
from training.kernels import chance
from training.samples import Batch
from training.shots import (
    Guess,
    Shot,
    as_file,
    blind_shot,
    centred,
    guess_a_blur,
    known_shot,
    light_shot,
)

_KEPT = 24  # recordings in grey, and as many in colour
_STEPS_PER_RECORDING = {"all": 20, "stored": 20, "light": 7}
_RECORDINGS_PER_GUESS = 12
_SPARE = 130  # A recording is this much wider than a patch.


class Recording(NamedTuple):
    """One picture in the network's units. `rest` is all that the true blur does not explain."""

    evidence: Evidence
    target: Tensor
    rest: Tensor
    true_kernel: Tensor
    white: Tensor


class _Recorder(LearnedPrior):
    """Takes the network's place, and keeps what it would have been told."""

    def solve(self, tiles: Tiles) -> Restored:
        self.seen = tiles.models[0], *evidence_of(tiles)
        values = tiles.pixels.values
        return Restored(values, values, torch.zeros(1), torch.zeros(1, dtype=torch.long))


def record(shot: Shot, linear_light: bool | str = "auto") -> Recording:
    recorder, case = _Recorder(), shot.case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        deblur(as_file(case.observed), shot.told, prior=recorder, linear_light=linear_light)
    model, evidence, gain, offset = recorder.seen

    def converted(values: Tensor) -> Tensor:
        values = model.sensor.tone.decode(values)
        return offset + gain * (values - model.units.offset) / model.units.scale

    zero = torch.zeros_like(evidence.observed)
    evidence = evidence._replace(
        mask=evidence.mask[:, :1],
        trust=zero[:, :1] + (1 if evidence.trust is None else evidence.trust),
        lights=zero + (0 if evidence.lights is None else evidence.lights),
        is_light=torch.full_like(gain, model.linear_light),
    )
    target = converted(case.truth[None])
    rest = evidence.observed - Blur(case.kernel)(_without_lights(target, evidence.lights))
    return Recording(evidence, target, rest, case.kernel, converted(torch.ones_like(gain)))


def _without_lights(target: Tensor, lights: Tensor) -> Tensor:
    return (target - lights).clamp(min=target.amin())


@contextmanager
def _seeded(*numbers: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(hash(numbers) % 2**32)
        yield


class Recordings:
    """An endless supply of batches from these pictures.

    Args:
        values: "light" for only the photographs that are restored in linear light, "stored" for
            only the others, or "all".
    """

    def __init__(self, pictures: list[Tensor], patch: int, seed: int, values: str) -> None:
        self.pictures, self.patch, self.seed, self.values = pictures, patch, seed, values
        self._recording = lru_cache(4 * _KEPT)(self._recording)
        self._guess = lru_cache(_KEPT)(self._guess)

    def draw_batch(self, step: int, count: int) -> Batch:
        """Draw from torch's global generator, among the recordings that are kept at this step."""
        grey = chance(0.15 if self.values == "light" else 0.35)
        first = step // _STEPS_PER_RECORDING[self.values]
        chosen = [self._recording(first + below(_KEPT), grey) for _ in range(count)]
        side = max(max(*r.evidence.kernel.shape, len(r.true_kernel)) for r in chosen) | 1
        wraps = side < self.patch if side > self.patch / 3 else chance(0.6)
        size = self.patch if wraps else max(self.patch - side - 3, self.patch // 2)
        columns = zip(*(_cut(recording, size, side, wraps) for recording in chosen), strict=True)
        target, white, *evidence = (torch.cat(column) for column in columns)
        boundary = "circular" if wraps else "unknown"
        return Batch(target, boundary=boundary, white=white, **Evidence(*evidence)._asdict())

    def _recording(self, number: int, grey: bool) -> Recording:
        with _seeded(self.seed, number, grey):
            while True:
                recording = self._any_recording(number, grey)
                if self.values != "stored" or not recording.evidence.is_light:
                    return recording

    def _any_recording(self, number: int, grey: bool) -> Recording:
        scene, guess = (self.pictures, self.patch + _SPARE, grey), None
        if chance(0.5 if grey else 0.3):
            guess = self._guess(max(number // _RECORDINGS_PER_GUESS * 2 + below(4) - 2, 0))
        if self.values == "light":
            return record(light_shot(*scene, guess), linear_light=True)
        return record(known_shot(*scene) if guess is None else blind_shot(*scene, guess))

    def _guess(self, number: int) -> Guess:
        with _seeded(self.seed, number):
            return guess_a_blur(self.pictures)


def _cut(recording: Recording, size: int, kernel_side: int, wraps: bool) -> list[Tensor]:
    """The target, the white and the evidence of one patch, turned at random."""
    evidence, rim = recording.evidence, len(recording.true_kernel) // 2
    top, left = (rim + below(side - 2 * rim - size + 1) for side in recording.target.shape[2:])
    flips, is_transposed = [axis for axis in (-2, -1) if chance(0.5)], chance(0.5)

    def turned(planes: Tensor) -> Tensor:
        return (planes.mT if is_transposed else planes).flip(flips)

    def patch(planes: Tensor) -> Tensor:
        return turned(planes[..., top : top + size, left : left + size])

    target, lights, observed = map(patch, (recording.target, evidence.lights, evidence.observed))
    if wraps:
        # Most of a picture is far from its border. A patch that wraps round stands for that part,
        # and keeps the noise, the artefacts and the errors that the picture had there.
        blur = Blur(turned(recording.true_kernel), "circular")
        observed = blur(patch(_without_lights(recording.target, evidence.lights)))
        observed = observed + patch(recording.rest)
    evidence = evidence._replace(
        observed=observed,
        kernel=turned(centred(evidence.kernel, kernel_side)),
        mask=patch(evidence.mask),
        trust=patch(evidence.trust),
        lights=lights,
    )
    return [target, recording.white, *evidence]

"""Restoration under a field of many kernels, for which the usual splitting would be slow."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ppd_torch.imaging import BlurField, Pixels, fill_holes
from ppd_torch.restore._estimated_field import EstimatedField
from ppd_torch.restore._model import ImageModel, Restored, Tiles
from ppd_torch.restore._tiles import TileSpan, tiling
from ppd_torch.restore.solvers._learned import LearnedPrior, evidence_of, shipped_network
from ppd_torch.restore.solvers._normalised import NormalisedSolver
from ppd_torch.solvers import Status

_START_UPDATES, _FRAME_UPDATES = 3, 12


class FieldSolver(NormalisedSolver):
    """The frame prior or the learned one, with a data step that inverts each patch's own kernel.

    A field that was found on a reduced copy is undone there, and the change is enlarged. The blur
    has left nothing finer but grain, which thus stays as it is.
    """

    method = "patch by patch"
    unclips_noise = True

    def knows(self, boundary: str, size: Sequence[int]) -> bool:
        return boundary == "unknown"

    def tiles(self, size: Sequence[int], model: ImageModel) -> list[list[TileSpan]]:
        forward = model.forward
        # So few updates carry the effect of a cut only half as far as a full solve does. A
        # reduced copy can afford the whole overlap, and larger tiles.
        is_reduced = isinstance(forward, EstimatedField) and forward.field.factor > 1
        reach = [side // (2 - is_reduced) for side in forward.kernel.shape[2:]]
        return tiling(size, reach, model.settings.tile, "unknown", 1 - 0.25 * is_reduced)

    def restore(self, tiles: Tiles) -> Restored:
        forward, factor, (values, mask) = tiles.forward, 1, tiles.pixels[:2]
        if isinstance(forward, EstimatedField):
            factor, forward = forward.field.factor, forward.reduced
        values = fill_holes(values, mask)

        def reduced(planes: Tensor) -> Tensor:
            return avg_pool2d(planes, factor, ceil_mode=True)

        def enlarged(planes: Tensor) -> Tensor:
            change = interpolate(planes - small.values, scale_factor=factor, mode="bicubic")
            return values + change[..., : values.shape[2], : values.shape[3]]

        small = Pixels(
            reduced(values),
            None if mask is None else reduced(mask.float()) > 0.5,
            region=tuple(
                range(r.start // factor, -(-r.stop // factor)) for r in tiles.pixels.region or ()
            ),
        )
        # The data step takes clipped pixels as lower bounds, at a fraction of the cost of a fit.
        models = [
            replace(m, forward=forward, sensor=replace(m.sensor, has_highlights=False))
            for m in tiles.models
        ]
        result = super().restore(tiles._replace(pixels=small, models=models))
        return result._replace(images=enlarged(result.images), predicted=enlarged(result.predicted))

    def solve(self, tiles: Tiles) -> Restored:
        from ppd_torch.nn import Field, restore_under_field

        model, forward, values = tiles.models[0], tiles.forward, tiles.pixels.values
        assert isinstance(forward, BlurField)
        network, updates = None, _FRAME_UPDATES
        if isinstance(model.prior, LearnedPrior):
            network, updates = shipped_network(values.device, model.linear_light), _START_UPDATES
        evidence, gain, offset = evidence_of(tiles)
        rows, columns, kernels = forward.within(tiles.pixels)
        field, clipped = (
            Field(kernels, rows, columns, forward.typical_kernel()),
            tiles.pixels.clipped,
        )
        clipped = torch.zeros_like(values, dtype=torch.bool) if clipped is None else clipped
        images, predicted = (
            ((part - offset) / gain).to(values)
            for part in restore_under_field(network, evidence, field, clipped, updates)
        )
        status = torch.full((len(values),), Status.CONVERGED, device=values.device)
        return Restored.after(updates, images, predicted, status)

"""The solver for an image that is its own solution."""

import torch

from ppd_torch.imaging import fill_holes
from ppd_torch.restore._model import Restored, Solver, Tiles
from ppd_torch.solvers import Status


class Unchanged(Solver):
    """Hands back the pixels, with only the missing ones filled in."""

    method = "none"

    def restore(self, tiles: Tiles) -> Restored:
        values = fill_holes(*tiles.pixels[:2])
        status = torch.full((len(values),), Status.CONVERGED, device=values.device)
        return Restored.after(0, values.clone(), values, status)

"""Take the stars out of photon counts, so that the rest is restored without rings around them.

A prior cannot both keep a galaxy smooth and let a star on it be a point: it digs a moat around the
star. So the stars are fitted as points between the pixels, and only the rest goes to the prior.

References:
    P. Magain, F. Courbin and S. Sohy, "Deconvolution with correct sampling", 1998.
"""

import numpy as np
import torch
from torch import Tensor

from ppd_torch.estimate import fit_stars
from ppd_torch.functions import corner_of
from ppd_torch.restore.solvers._photon_scene import Scene
from ppd_torch.solvers import CountedPhotons

_PSF_ERROR = 0.03  # The share of a star's light in a pixel that a real kernel may get wrong.


def without_stars(
    data: CountedPhotons, scene: Scene, restored: Tensor, sigma: float
) -> tuple[CountedPhotons, Tensor, Tensor]:
    """The counts less the stars of a first restoration, whose noise stays behind in them.

    Returns:
        Those, the light of the stars on the sensor, and the stars as Gaussians of this deviation.
    """
    size, first = scene.grid.size, scene.grid.crop(restored).cpu()
    variance = data.background.where(data.ceiling > 0, torch.inf)
    excess, variance = (corner_of(part, size).cpu() for part in (data.excess, variance))
    kernels = scene.kernel.expand(*first.shape[:2], -1, -1).cpu()
    points, drawn = torch.zeros_like(restored), torch.zeros_like(first)
    for plane in np.ndindex(*first.shape[:2]):

        def blur(stars: np.ndarray, plane: tuple[int, ...] = plane) -> np.ndarray:
            scene.grid.crop(points)[plane] = torch.from_numpy(stars)
            return corner_of(data.operator(points), size)[plane].cpu().numpy()

        own = [part[plane].numpy() for part in (excess, variance, first, kernels)]
        stars = fit_stars(own[0], own[1], own[2], own[3], blur)
        scene.grid.crop(points)[plane] = torch.from_numpy(stars.as_points(size))
        drawn[plane] = torch.from_numpy(stars.as_gaussians(size, sigma))
    light = data.operator(points).clamp(min=0)
    rest = data._replace(
        excess=data.excess - light, background=data.background + light + (_PSF_ERROR * light) ** 2
    )
    return rest, light, drawn.to(restored.device)

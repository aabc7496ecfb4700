import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.signal import fftconvolve
from skimage import data


class Camera:
    """Makes observations of a public-domain photograph, without the package's own operators."""

    scene = torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255
    face = scene[:, 60:172, 170:282]
    gaussian = np.outer(*2 * [np.exp(-0.5 * (np.arange(-4, 5) / 1.6) ** 2)])
    hook = np.zeros((7, 7))  # A shake with no symmetry, so that a flip or a shift shows.
    hook[[0, 1, 2, 3, 4, 4, 4, 3], [2, 2, 2, 2, 3, 4, 5, 6]] = 1

    def shoot(self, scene, kernel, noise=0.01):
        """The truth, and its observation through a blur that sees past the frame."""
        blurred = fftconvolve(scene.numpy(), kernel[None] / kernel.sum(), "valid", axes=(1, 2))
        observed = torch.from_numpy(blurred).float()
        top, left = ((side - 1) // 2 for side in kernel.shape)
        truth = scene[:, top : top + observed.shape[1], left : left + observed.shape[2]]
        return truth, observed + noise * torch.randn_like(observed)

    def jpeg(self, picture, quality):
        file = io.BytesIO()
        pixels = (picture.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()
        Image.fromarray(pixels).save(file, "JPEG", quality=quality)
        return torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1) / 255

    def psnr(self, estimate, truth):
        return float(-10 * (estimate - truth).square().mean().log10())


@pytest.fixture(scope="session")
def camera():
    return Camera()


@pytest.fixture
def shot(camera):
    """A small colour observation and its kernel."""
    return camera.shoot(camera.face[:, 20:72, 20:73], camera.gaussian)[1], camera.gaussian

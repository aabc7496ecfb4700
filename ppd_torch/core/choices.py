"""The names by which users choose a model. The command reads them without importing torch."""

from importlib import import_module
from typing import Any

AUTO = "auto"

# Each name leads to its class, given as "package.Class" and imported on first use.
PRIORS = {
    "frame": "imaging.FramePrior",
    "tv": "imaging.TotalVariationPrior",
    "wavelet": "imaging.WaveletPrior",
    "learned": "restore.LearnedPrior",
    "adaptive": "restore.AdaptivePrior",
}
LIKELIHOODS = {
    "gaussian": "imaging.GaussianLikelihood",
    "poisson": "imaging.PoissonLikelihood",
    "photons": "imaging.PhotonLikelihood",
}
BOUNDARIES = ("unknown", "circular", "symmetric", "reflect", "replicate", "zeros")


def instantiate(table: dict[str, str], name: str) -> Any:
    """An instance of the class that `name` stands for in one of the tables above."""
    package, _, attribute = table[name].rpartition(".")
    return getattr(import_module(f"ppd_torch.{package}"), attribute)()

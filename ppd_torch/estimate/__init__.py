"""What is measured from an image before it is restored. Nothing here is public."""

from ppd_torch.estimate._extremes import Extremes as Extremes
from ppd_torch.estimate._extremes import extremes as extremes
from ppd_torch.estimate._noise import is_dithered as is_dithered
from ppd_torch.estimate._parameters import ImageParameters as ImageParameters
from ppd_torch.estimate._parameters import choose_parameters as choose_parameters
from ppd_torch.estimate._statistics import ImageStatistics as ImageStatistics
from ppd_torch.estimate._statistics import image_statistics as image_statistics
from ppd_torch.estimate._windows import Windows as Windows
from ppd_torch.estimate._windows import sample_windows as sample_windows

__all__: list[str] = []

"""What is measured from an image before it is restored. Nothing here is public."""

from ppd_torch.estimate._aliasing import noise_beyond_texture as noise_beyond_texture
from ppd_torch.estimate._alignment import align as align
from ppd_torch.estimate._alignment import enlarged as enlarged
from ppd_torch.estimate._beads import distil_beads as distil_beads
from ppd_torch.estimate._beads import is_bead_field as is_bead_field
from ppd_torch.estimate._extremes import Extremes as Extremes
from ppd_torch.estimate._extremes import extremes as extremes
from ppd_torch.estimate._lights import NEAR_WHITE as NEAR_WHITE
from ppd_torch.estimate._lights import LightFit as LightFit
from ppd_torch.estimate._measured_kernel import without_background as without_background
from ppd_torch.estimate._operator import check_linear_pair as check_linear_pair
from ppd_torch.estimate._operator import fourier_ceiling as fourier_ceiling
from ppd_torch.estimate._operator import white_noise as white_noise
from ppd_torch.estimate._photograph import Photograph as Photograph
from ppd_torch.estimate._photograph import measure_photograph as measure_photograph
from ppd_torch.estimate._points import FWHM_PER_SIGMA as FWHM_PER_SIGMA
from ppd_torch.estimate._points import half_widths as half_widths
from ppd_torch.estimate._regions import closed as closed
from ppd_torch.estimate._regions import connected_parts as connected_parts
from ppd_torch.estimate._regions import dilated as dilated
from ppd_torch.estimate._regions import eroded as eroded
from ppd_torch.estimate._weight import ImageParameters as ImageParameters
from ppd_torch.estimate._weight import choose_parameters as choose_parameters
from ppd_torch.estimate._windows import Windows as Windows
from ppd_torch.estimate._windows import sample_windows as sample_windows
from ppd_torch.estimate.photons._counts import Camera as Camera
from ppd_torch.estimate.photons._counts import Ground as Ground
from ppd_torch.estimate.photons._counts import PhotonCounts as PhotonCounts
from ppd_torch.estimate.photons._counts import PhotonSensor as PhotonSensor
from ppd_torch.estimate.photons._counts import ground_of as ground_of
from ppd_torch.estimate.photons._noise_map import NoiseMap as NoiseMap
from ppd_torch.estimate.pixels._faults import LIGHT as LIGHT
from ppd_torch.estimate.pixels._faults import SUSPECT as SUSPECT
from ppd_torch.estimate.pixels._faults import UNTOUCHED as UNTOUCHED
from ppd_torch.estimate.pixels._faults import Faults as Faults
from ppd_torch.estimate.pixels._faults import find_faults as find_faults
from ppd_torch.estimate.pixels._intruders import without_intruders as without_intruders
from ppd_torch.estimate.sensor._doubts import Doubts as Doubts
from ppd_torch.estimate.sensor._genre import is_everyday_photograph as is_everyday_photograph
from ppd_torch.estimate.sensor._noise import is_dithered as is_dithered
from ppd_torch.estimate.sensor._statistics import ImageStatistics as ImageStatistics
from ppd_torch.estimate.sensor._statistics import image_statistics as image_statistics
from ppd_torch.estimate.stars._estimate import blur_from_stars as blur_from_stars
from ppd_torch.estimate.stars._photometry import fit_stars as fit_stars

__all__: list[str] = []

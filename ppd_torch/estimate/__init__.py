"""What is measured from an image before it is restored. Nothing here is public."""

from ppd_torch.estimate._assessment import Assessment as Assessment
from ppd_torch.estimate._assessment import assess as assess
from ppd_torch.estimate._examination import Examination as Examination
from ppd_torch.estimate._examination import examine as examine
from ppd_torch.estimate._extremes import Extremes as Extremes
from ppd_torch.estimate._extremes import extremes as extremes
from ppd_torch.estimate._genre import is_everyday_photograph as is_everyday_photograph
from ppd_torch.estimate._lights import NEAR_WHITE as NEAR_WHITE
from ppd_torch.estimate._lights import LightFit as LightFit
from ppd_torch.estimate._measured_kernel import without_background as without_background
from ppd_torch.estimate._noise import is_dithered as is_dithered
from ppd_torch.estimate._operator import check_linear_pair as check_linear_pair
from ppd_torch.estimate._operator import fourier_ceiling as fourier_ceiling
from ppd_torch.estimate._operator import white_noise as white_noise
from ppd_torch.estimate._parameters import ImageParameters as ImageParameters
from ppd_torch.estimate._parameters import choose_parameters as choose_parameters
from ppd_torch.estimate._regions import closed as closed
from ppd_torch.estimate._regions import connected_parts as connected_parts
from ppd_torch.estimate._regions import dilated as dilated
from ppd_torch.estimate._regions import eroded as eroded
from ppd_torch.estimate._statistics import ImageStatistics as ImageStatistics
from ppd_torch.estimate._statistics import image_statistics as image_statistics
from ppd_torch.estimate._untouched import LIGHT as LIGHT
from ppd_torch.estimate._untouched import SUSPECT as SUSPECT
from ppd_torch.estimate._untouched import UNTOUCHED as UNTOUCHED
from ppd_torch.estimate._untouched import PixelKinds as PixelKinds
from ppd_torch.estimate._windows import Windows as Windows
from ppd_torch.estimate._windows import sample_windows as sample_windows
from ppd_torch.estimate.photons._survey import Camera as Camera
from ppd_torch.estimate.photons._survey import ChannelSurvey as ChannelSurvey
from ppd_torch.estimate.photons._survey import survey_photons as survey_photons

__all__: list[str] = []

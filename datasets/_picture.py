from ppd_torch.datasets._pages import *  # noqa: F403
from ppd_torch.datasets._pages import DecodedFile as Picture  # noqa: F401

from ppd_torch.datasets.formats.registry import *  # noqa: F403

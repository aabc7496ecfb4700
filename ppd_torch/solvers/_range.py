"""Problems whose numbers are so large or so small that their squares leave the dtype."""

import torch
from torch import Tensor

from ppd_torch.core.precision import widest_dtype
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.solvers._problem import SaddleProblem

# The solvers sum the squares of millions of entries, and those of errors near rounding.
SAFE_RANGES = {torch.float32: 1e12, torch.float64: 1e130}


def in_safe_precision(problem: SaddleProblem, x: Tensor) -> Tensor:
    """The start, in float64 if the size of some item's data is out of the range of float32."""
    precision = x.real.dtype
    if precision not in SAFE_RANGES or not is_readable(x):
        return x
    with torch.no_grad():
        terms = problem.f, problem.F, problem.g, problem.G
        data = [x, *(e for term in terms if (e := term.argument_example()) is not None)]
        peaks = [v.reshape(len(x) if len(v) == len(x) else 1, -1).abs().amax(1) for v in data]
        sizes = torch.stack([peak.to(x.real).expand(len(x)) for peak in peaks]).amax(0)
        extreme = max(sizes.tolist(), key=_remoteness)
    if _remoteness(extreme) <= SAFE_RANGES[precision]:
        return x
    if precision == widest_dtype(x.device):
        remedy = "" if precision == torch.float64 else ", or solve in float64 on the CPU"
        raise ValueError(
            f"the data is of the size {extreme:.0e}, and its squares do not fit in {precision}; "
            f"state the problem in units in which it is nearer to 1{remedy}"
        )
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def _remoteness(size: float) -> float:
    return max(size, 1 / size) if size else 1.0

"""From an observation, a likelihood and a prior to a saddle point problem."""

from dataclasses import dataclass

from torch import Tensor

from ppd_torch.core.items import Scalar
from ppd_torch.imaging._colour import Colours
from ppd_torch.imaging._grid import Grid
from ppd_torch.imaging._likelihoods import Likelihood
from ppd_torch.imaging._observation import Observation
from ppd_torch.imaging._parameters import ModelParameters
from ppd_torch.imaging._priors import BuiltInPrior
from ppd_torch.operators import Stack
from ppd_torch.solvers import SaddleProblem


@dataclass(frozen=True)
class StatedProblem:
    """A problem, a point to start from, one δ for each block, and the way back to an image."""

    problem: SaddleProblem
    start: Tensor
    deltas: tuple[Scalar, ...]
    colours: Colours
    grid: Grid

    def image(self, x: Tensor) -> Tensor:
        """The restored image that a solution stands for."""
        return self.grid.crop(self.colours.undo(x))


def state_problem(
    observation: Observation,
    likelihood: Likelihood,
    prior: BuiltInPrior,
    parameters: ModelParameters,
    split: bool = True,
) -> StatedProblem:
    """State the minimisation of likelihood + prior, in one of two forms with one objective.

    Args:
        split: If true, every term is a block of the stack A: the data term first, then the
            prior, then the constraints. This is the form for ADMM, whose step is one FFT when
            every block is a circular convolution. If false, the data term is the smooth F and A
            holds the rest, as in the paper.
    """
    chroma = parameters.chroma if observation.treats_channels_alike else None
    grid, colours = observation.grid, Colours(chroma, observation.filled)
    guess = observation.filled if observation.guess is None else observation.guess
    start = colours.scale(grid.extend(colours.rotate(guess)))

    terms, smooth = prior.terms(parameters, grid), None
    if split:
        data, *constraints = likelihood.terms(observation, colours, parameters)
        terms = [data, *terms, *constraints]
    else:
        smooth = likelihood.smooth_term(observation, colours)
    terms += observation.constraints

    conjugates = [term.function.conjugate() for term in terms]
    if len(terms) == 1:
        problem = SaddleProblem(terms[0].operator, F=smooth, g=conjugates[0])
    else:
        stack = Stack([term.operator for term in terms], start.shape[1:])
        problem = SaddleProblem(stack, F=smooth, g=conjugates)
    return StatedProblem(problem, start, tuple(term.delta for term in terms), colours, grid)

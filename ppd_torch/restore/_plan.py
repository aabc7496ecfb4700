"""The plan that every restoration goes through: measure and choose, then solve and check."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ppd_torch.restore._calls import warn_of
from ppd_torch.restore._info import DeblurInfo
from ppd_torch.restore._run import Progress


class Outcome(NamedTuple):
    """What running a plan gives, before it is handed to the user."""

    result: Any
    info: DeblurInfo
    residuals: Tensor | None = None


class Choice(NamedTuple):
    """One line of a printed plan. Its origin is what holds if the argument was not given."""

    name: str
    value: object
    origin: str = "measured"


class Plan:
    """All that was chosen for a restoration, before anything is solved. `ppd.plan` makes one.

    Printing it lists each choice, its value, and whether it was given or measured. It refers to
    the image and does not copy it, so leave the image as it is until the plan has run.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> plan = ppd.plan(torch.rand(32, 32), None, noise=0.1)
        >>> "noise         0.1 (given)" in str(plan)
        True
        >>> smooth, smoother = plan.run(), plan.replace(strength=2).run()
    """

    _arguments: Mapping[str, Any]  # Each argument, with its default if it was not given.

    def run(self, return_info: bool = False, progress: Progress | None = None) -> Any:
        """Solve, and check the result against the data. A plan can be run any number of times.

        Args:
            return_info, progress: As for `deblur`.

        Returns:
            What `deblur` would.
        """
        return deliver(self, return_info, progress)

    def replace(self, **changes: Any) -> "Plan":
        """The plan for these arguments of `deblur` in place of the present ones.

        Only what depends on them is measured again.
        """
        if unknown := sorted(changes.keys() - self._arguments.keys()):
            raise TypeError(
                f"a plan has no argument {unknown[0]!r}; choose from {', '.join(self._arguments)}"
            )
        return self._replaced(changes)

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        images = self._choices()
        for item, (choices, notes) in enumerate(images):
            yield f"Plan for image {item + 1} of {len(images)}"
            for name, value, origin in choices:
                yield f"  {name:<13} {value} ({'given' if self._is_given(name) else origin})"
            yield from (f"  {note}" for note in notes)

    def _is_given(self, name: str) -> bool:
        raise NotImplementedError

    def _choices(self) -> list[tuple[list[Choice], list[str]]]:
        """For each image, the choices and the notes on them."""
        raise NotImplementedError

    def _replaced(self, changes: Mapping[str, Any]) -> "Plan":
        raise NotImplementedError

    def _execute(self, progress: Progress, keeps_residuals: bool) -> Outcome:
        raise NotImplementedError


def execute(plan: Plan, progress: Progress | None = None, keeps_residuals: bool = False) -> Outcome:
    """Run a plan, and leave its warnings to the caller, who finds them among the notes."""
    return plan._execute(progress or (lambda done, total: None), keeps_residuals)


def deliver(plan: Plan, return_info: bool, progress: Progress | None = None) -> Any:
    """Run a plan for a public function, whose caller gets the warnings."""
    result, info, _ = execute(plan, progress)
    warn_of(info.notes)
    return (result, info) if return_info else result

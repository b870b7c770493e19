"""Refuses functions that would give a wrong result in silence."""

from torch import Tensor

from torch_fl._core.autograd.broadcasts import refuse_crossed

from .problem import Problem
from .reading import Reading
from .slopes import check_slopes


def check_start(problem: Problem, x: Tensor) -> None:
    here = Reading(problem, x)
    refuse_crossed(lambda: Reading(problem, x).outputs, here.outputs)
    check_slopes(problem, here, is_thorough=False)


def check_end(problem: Problem, x: Tensor) -> None:
    """A missing term of a derivative may be 0 at the start, and not at the solution."""
    # A fit's error bars rest on each column of the Jacobian, however small it is.
    check_slopes(problem, Reading(problem, x), is_thorough=problem.is_a_fit)

"""Where a solve starts: from the user's guess, or from rough solves on the coarser levels."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import allreduce, any_rank
from ..algebra._petsc import logged
from ._quadratic_problem import Memory, Method, QuadraticProblem
from ._report import Contradiction

# A guess that leaves more than this of the cold start's residual is no better than a nested start.
_GOOD_GUESS = 0.1
# The coarsest level is cheap, and it is where floating bodies find their place.
_COARSEST_STEPS, _REDUCTION = 40, 1e-4
# Friction has locked nothing in if less than this share of the displacement outlasts the load.
_GONE = 1e-6


def is_good(norm: float, reference: float) -> bool:
    return norm <= _GOOD_GUESS * reference


def start(
    model: QuadraticProblem,
    rough: Callable[[QuadraticProblem], Method] | None,
    memory: Memory,
    minimises: bool,
) -> float:
    """Move to the best start, and return the residual of the cold one. Collective.

    `rough` makes the method for a coarser level. With None there is no nested start. Unless the
    problem `minimises` its energy, that does not tell which of two cold starts is the better.
    """
    cold = model.cold_start()
    given = any_rank(model.comm, (cold != model.x).any())
    norm, energy = model.measure()
    reference, cold_energy = model.measure(cold) if given else (norm, energy)
    # Friction may lock in what the load alone does not explain, and another start would lose that.
    if memory.force and (model.motions or cold_energy <= energy):
        return reference
    if given and (reference == 0 or (norm > reference and cold_energy < energy)):
        model.move_to(cold)
        energy = cold_energy
    elif given and is_good(norm, reference):
        return reference
    if reference > 0 and rough:
        with logged("MMGNestedStart"):
            guess = _from_below(model, rough)
        if guess is not None and (given or minimises) and _is_worse(model, energy, guess):
            model.term.project(model.x)  # The term forgets what the coarser levels told it.
        elif guess is not None:
            model.move_to(guess)
    return reference


def return_to_rest(model: QuadraticProblem, memory: Memory) -> None:
    """Move a model without a load to its cold start, if it is all but there. Collective."""
    cold = model.cold_start()
    way = allreduce(model.comm, np.abs(model.x - cold).max(initial=0), MPI.MAX)
    if way < _GONE * memory.length:
        model.move_to(cold)


def _is_worse(model: QuadraticProblem, energy: float, guess: NDArray) -> bool:
    """Tell whether a `guess` is worse than the iterate, which has that quadratic `energy`.

    It is in a late step of Newton's method, which is smaller than the coarser levels' error. The
    line search counts the term's energy too, under the forces of the guess.
    """
    step, rise = guess - model.x, model.measure(guess)[1] - energy
    slope = float(allreduce(model.comm, step @ model.residual))
    return model.term.line_minimum(model, step, slope, 2 * (rise + slope)) < 0.5


def _from_below(
    model: QuadraticProblem, rough: Callable[[QuadraticProblem], Method]
) -> NDArray | None:
    """Return the prolongation of a rough solution on the next coarser level, if it has one."""
    try:
        if (coarser := model.term.coarsen(model)) is None:
            return None
        coarse, prolong = coarser
        if (guess := _from_below(coarse, rough)) is not None:
            coarse.move_to(guess)
        steps = _COARSEST_STEPS if guess is None else 2 if model.term.smooths else 3
        coarse.improve(rough(coarse), _REDUCTION, steps)
        return prolong()
    except Contradiction:  # Constraints that agree on one level need not on another.
        return None

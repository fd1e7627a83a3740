"""The forward pass of a derivative: the solution, the gradient of power, and points that give the rest.

The gradient of power comes from the multipliers of the method that ran, if they pass their check, and else from
Newton's method. Beams and second derivatives always come from Newton's, which then runs only if they are used. Where
it does not support the model, everything comes from the splitting method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbf._bounds.recovery import random_table
from jaxbf._engine.derivatives.check import checked_gradient
from jaxbf._engine.derivatives.implicit import SolvedMembers
from jaxbf._engine.job import Job, over_pools, run
from jaxbf._engine.loop import POLISH_TOL, Settings
from jaxbf._engine.members import Members, Solved
from jaxbf._engine.status import library_of, only, pick
from jaxbf._methods.choice import other_method
from jaxbf._model.problem import BaseProblem
from jaxbf._model.solution import Solution
from jaxbf._model.values import warn_caller
from jaxbf._runtime import batching
from jaxbf._runtime.sharding import may_be_true
from jaxbf._runtime.tracing import is_traced

Mask = Bool[Array, " member"]
# The fields of a solution that have derivatives, and such fields by name.
POWERS, SIGNALS = ("power", "lower_bound"), ("beamformers", "extra_covariance")
Fields = dict[str, Any]


class Known(NamedTuple):
    """What the forward pass has found, for a flat batch. None of it has a derivative."""

    members: Members
    trusted: Mask
    gradient: BaseProblem
    # None where Newton's method is to find a better point.
    points: SolvedMembers | None

    def counted(self, change: BaseProblem) -> BaseProblem:
        """Zeros where it plays no part. An infinite limit, or the data of a user who is off, may change by NaN."""
        xp = library_of((self.members.problem, change))
        change = jax.tree.map(lambda leaf, step: xp.where(xp.isfinite(leaf), step, 0), self.members.problem, change)
        return only(self.trusted, change)


def forward_pass(job: Job, members: Members, settings: Settings) -> tuple[Solution, Known]:
    solved = run(job, True, members, settings)
    solution, points = solved.solution, _solved_members(members, solved)
    gradient, trusted = over_pools(job, checked_gradient, points, ())
    if _needs_newton(job) and may_be_true(left := solution.differentiable & ~trusted):
        newton, again = _by_newton(job, members, left, guesses=not is_traced(members))
        other, passed = over_pools(newton, checked_gradient, again, ())
        gradient, trusted = pick(trusted, gradient, other), trusted | passed
    known = Known(members, trusted, gradient, None if _needs_newton(job) else points)
    return dataclasses.replace(solution, differentiable=trusted), known


def along(gradient: BaseProblem, change: BaseProblem) -> Float[Array, " member"]:
    """The change in power."""
    terms = jax.tree.leaves(jax.tree.map(jnp.multiply, gradient, change))
    power: Any = sum(term.real.sum(tuple(range(1, term.ndim))) for term in terms)
    return power


def _needs_newton(job: Job) -> bool:
    return job.method.is_relaxed and other_method(job.method) is not None


def _solved_members(members: Members, solved: Solved) -> SolvedMembers:
    solution = solved.solution
    assert solved.kkt_point is not None
    fields = (
        solution.differentiable & solved.converged,
        solution.beamformers,
        solution.extra_covariance,
        solution._restart.pivots,
    )
    return SolvedMembers(members.problem, members.tol, *fields, solved.kkt_point)


def _by_newton(job: Job, members: Members, chosen: Mask, guesses: bool = True) -> tuple[Job, SolvedMembers]:
    """The chosen members, solved again. A trace compiles each such solve anew, however few members it has."""
    method = other_method(job.method)
    assert method is not None
    newton = Job.of(dataclasses.replace(method, guesses=guesses), job.antennas, 0, job.device)
    limit: Any = np.asarray(newton.method.most_iterations, np.int32)
    table: Any = random_table(newton.method.layout, False, 0)
    settings = Settings(limit, table)
    # A tighter tol would not help the derivatives, and might be out of this method's reach.
    members = members._replace(tol=library_of(members.tol).maximum(members.tol, POLISH_TOL))
    with batching.uncounted():
        points = _solved_members(members, run(newton, True, members.narrowed(chosen, newton.method), settings))
    return newton, points._replace(chosen=points.chosen & chosen)


def exact_points(job: Job, known: Known) -> tuple[Job, SolvedMembers]:
    """Points at which Newton's matrix gives the derivatives of the trusted members."""
    if known.points is None:
        return _by_newton(job, known.members, known.trusted)
    return job, known.points._replace(chosen=known.trusted)


def exact_points_at_once(job: Job, known: Known) -> tuple[Job, SolvedMembers]:
    """The same for plain arrays, also if the reverse pass that asks for it is being traced."""
    with jax.ensure_compile_time_eval():
        newton, points = exact_points(job, known)
    if len(lost := np.flatnonzero(np.asarray(known.trusted) & ~np.asarray(points.chosen))):
        warn_caller(
            f"the beams of members {lost.tolist()}, counted through the flattened batch, get derivatives of zero, "
            'since Newton\'s method did not solve them; with method="newton", `differentiable` marks such members'
        )
    return newton, points

"""What goes into a pool, and what comes out."""

from typing import Any, NamedTuple

from jaxtyping import Array, Complex, Float

from jaxbf._engine.restart import Restart
from jaxbf._problem import BaseProblem
from jaxbf._solution import Solution


class Members(NamedTuple):
    """Everything that differs from member to member, with one batch axis in front."""

    problem: BaseProblem
    tol: Float[Array, " member"]
    start: Restart


class Anchor(NamedTuple):
    """Where the solver ended, for derivatives; all zeros for a member that is not OPTIMAL."""

    beams: Complex[Array, "span own station"]
    # In the method's own terms.
    inner: Any


class Solved(NamedTuple):
    solution: Solution
    # With its arrays' axes as `Layout.as_stations` gives them.
    anchor: Anchor | None

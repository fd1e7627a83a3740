"""What the engine asks of a method: start, advance, say how far it is, and propose multipliers and beams.

A method only proposes. The bounds decide, so no fault of a method can give a wrong verdict. Every array of a state
ends in the `station` axis of `Layout`, and no member's state may depend on another's.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbf._bounds.multipliers import Multipliers
from jaxbf._bounds.recovery import Proposal
from jaxbf._form.form import Form
from jaxbf._form.layout import Layout
from jaxbf._methods.reweighting import Guess
from jaxbf._model.solution import Certificate

Tree = Any
Vectors = Complex[Array, "span column station"]


class MethodState(Protocol):
    @property
    def iterations(self) -> Float[Array, " station"]: ...

    @property
    def kept(self) -> Tree:
        """What a warm start needs. It is stored in single precision."""


State = TypeVar("State", bound=MethodState)
HeadStart = Callable[[Form, Guess, Bool[Array, " station"]], State]


class Sizes(NamedTuple):
    """Of one member. Bytes are estimates."""

    # Columns in each link's multiplier.
    rank: int
    # Real numbers per station in a state's `kept`.
    kept_entries: int
    state_bytes: int
    # To advance it and to bound it.
    working_bytes: int
    # Its arithmetic needs a CPU's full vectors, even if that many members leave the cache.
    fills_vectors: bool = False


class Progress(NamedTuple):
    """What a state tells the loop."""

    residual: Float[Array, " station"]
    # The bounds may close. A member is looked at once this holds at all its unsettled stations.
    near: Bool[Array, " station"]
    # The member is looked at whatever its other stations say.
    urgent: Bool[Array, " station"]
    # The method wants to start again, cold. True for one round only.
    restart: Bool[Array, " station"]
    # Derivatives would gain from more steps.
    needs_polishing: Bool[Array, " station"]
    # The multipliers have converged, as derivatives need.
    converged: Bool[Array, " station"]
    # They never will on this way, so a solved member starts again for the sake of derivatives.
    polish_anew: Bool[Array, " station"] | bool = False


class Claim(NamedTuple):
    """What a shortcut has found and proven for one member, in the problem's own units."""

    beams: Complex[Array, "bs own antenna"]
    # Neither is finite unless it is certain.
    power: Float[Array, ""]
    lower_bound: Float[Array, ""]
    certificate: Certificate
    iterations: Int[Array, ""]
    # What the loop would leave for a warm start and for derivatives.
    kept: Float[Array, " entry"]
    pivots: Int[Array, "bs span"]
    kkt_point: Tree


class Optimum(NamedTuple):
    """Signals with the derivatives of the exact ones. Beams have any phase."""

    beams: Complex[Array, "span own station"]
    extra_covariance: Complex[Array, "span span station"] | None = None


@dataclasses.dataclass(frozen=True)
class Sensitivity(abc.ABC):
    """A method's conditions of optimality, from which the engine takes derivatives."""

    layout: Layout

    @abc.abstractmethod
    def kkt_point(self, state: Any, vectors: Vectors) -> Tree:
        """Where a solved member has ended. The others get zeros in its place, which must give no NaN."""

    @abc.abstractmethod
    def follow(self, form: Form, point: Tree) -> Tree:
        """The point's variables and multipliers, with the derivatives in `form` of the exact ones."""

    @abc.abstractmethod
    def lagrangian(self, form: Form, followed: Tree) -> Float[Array, " station"]:
        """Each station's part of the Lagrangian of power, up to terms that are free of `form`."""

    @abc.abstractmethod
    def optimum(self, form: Form, followed: Tree) -> Optimum: ...

    def stationarity_miss(self, form: Form, point: Tree) -> Float[Array, " station"]:
        """As a power. 0 if the method's own `converged` vouches for that."""
        return jnp.zeros(form.offset.shape[-1])


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC, Generic[State]):
    """A method for problems of one layout. It is static: compiled programs are keyed by it."""

    layout: Layout
    # False where too few members will come for a head start to repay its compilation.
    guesses: bool = True
    name: ClassVar[str]
    # The most iterations that it ever takes, and the most that it adds to a solved member for derivatives.
    most_iterations: ClassVar[int]
    most_polish: ClassVar[int]
    # It iterates on the `covariances` of its state, so its proposals may be above rank one.
    is_relaxed: ClassVar[bool] = False
    sensitivity_class: ClassVar[type[Sensitivity]]

    @property
    @abc.abstractmethod
    def supports_model(self) -> bool:
        """Whether it can solve the layout's rows at all."""

    @property
    @abc.abstractmethod
    def sizes(self) -> Sizes: ...

    @abc.abstractmethod
    def start(self, form: Form) -> State:
        """The state before any iteration."""

    @abc.abstractmethod
    def resume(self, kept: Tree, cold: State, form: Form) -> State:
        """The state to start a nearby problem from."""

    @abc.abstractmethod
    def advance(self, state: State, form: Form, tol: Float[Array, " station"], count: Int[Array, ""]) -> State:
        """The state after `count` more iterations, where ``1 <= count <= steps``."""

    @abc.abstractmethod
    def progress(self, state: State, tol: Float[Array, " station"], warm: Bool[Array, " station"]) -> Progress:
        """Cheap, since it is asked of a whole pool in every round. `warm` members began at an earlier solution."""

    @abc.abstractmethod
    def multipliers(self, state: State, form: Form) -> Multipliers:
        """The input of the lower bound."""

    @abc.abstractmethod
    def beams(self, state: State, form: Form, filters: Vectors | None) -> Proposal:
        """The input of the upper bound. `filters` are those that the lower bound of a downlink has found."""

    @property
    def steps(self) -> int:
        """Iterations in one round of the loop."""
        return 1

    @property
    def sensitivity(self) -> Sensitivity:
        return self.sensitivity_class(self.layout)

    @property
    def head_start(self) -> HeadStart[State] | None:
        """Makes a state far along the way, of ``(form, guess, wanted)``. A restart goes back to `start`.

        Its field `guessed` is false where it is not wanted or of no use, and `start` or `resume` then replaces it.
        """
        return None

    @property
    def shortcut(self) -> Callable[..., Claim] | None:
        """A quick try at one member, of ``(most_steps, polish, problem, tol, kept, warm)``. The loop takes the rest."""
        return None

    def restarted(self, cold: State, before: State) -> State:
        """The cold state with the iterations that have been spent."""
        return cold._replace(iterations=before.iterations)  # type: ignore[attr-defined]

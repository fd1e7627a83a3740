"""Newton's method behind the engine's interface."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbf._bounds.multipliers import Multipliers, from_factors
from jaxbf._bounds.recovery import Proposal
from jaxbf._form.form import Form
from jaxbf._linalg.products import positions, squared, total
from jaxbf._methods import reweighting
from jaxbf._methods.interface import HeadStart, Method, Progress, Sizes, Vectors
from jaxbf._methods.newton import path, proof
from jaxbf._methods.newton.head_start import guessed_path
from jaxbf._methods.newton.network import is_small, over_networks
from jaxbf._methods.newton.path import Kept, Path
from jaxbf._methods.newton.sensitivity import CentralPath
from jaxbf._methods.newton.start import first_point
from jaxbf._runtime.loops import when

# The bounds repair their input to second order, so they close while the path's own gap is this multiple of tol.
_NEAR = 1.5
# After this many steps, targets that are eased by more than this multiple of the noise level hint at infeasibility.
_SLOW, _OVER_NOISE = 10, 3.0
# An easing above this range always does, and one below it never.
_EASED = 1e-9, 1e-3
# The true targets must also be this many times as far away as the edge of feasibility seems.
_OVERSHOOT = 1.5
# A power below this is a hint too, whatever the easing. It is 1 at an optimum, and fades to 0 where there is none.
_FADED = 0.05
# A look for a proof costs more than a step, so only one step in so many gets one.
_PROOF_PERIOD = 3
# A warm start is bad if this step of it is still shorter than this, if it jams, or if it has no verdict after so many.
_WARM_STEP, _WARM_LENGTH, _MOST_WARM = 3, 0.15, 30


class Newton(Method[Path]):
    """An interior-point method on the beams themselves. The lower bound proves that its answer is global."""

    name = "newton"
    most_iterations = path.MOST_STEPS
    most_polish = 40
    sensitivity_class = CentralPath

    @property
    def supports_model(self) -> bool:
        return self.layout.is_downlink and self.layout.robust

    @property
    def sizes(self) -> Sizes:
        """Work takes copies of Newton's matrix, of the one that joins the stations, and of the links' moments."""
        layout, side = self.layout, min(self.layout.users, self.layout.span) + 1
        beams = 2 * layout.span * layout.users
        bases = 0 if layout.users >= layout.span else 1 if layout.spherical else layout.links
        kept = (1 + bases) * beams + 3 * layout.links + 2 * layout.limits + 4 * layout.links * side**2 + 5
        joined = (layout.cells * layout.links) ** 2 if layout.coupled else 0
        station = 5 * (2 * layout.users * layout.support) ** 2 + 16 * layout.links * (layout.span + side) ** 2
        # The start holds every link's moments on every support.
        masked = 4 * layout.links * layout.users * layout.support**2 if layout.support < layout.span else 0
        working = 8 * (layout.cells * (station + masked + 3 * layout.limits * beams) + 4 * joined)
        return Sizes(proof.directions(layout) + 1, kept, 8 * 6 * layout.cells * kept, working, is_small(layout))

    def start(self, form: Form) -> Path:
        return over_networks(self.layout, lambda network: path.begin(network, first_point(network)), form)

    @property
    def head_start(self) -> HeadStart[Path] | None:
        return functools.partial(guessed_path, self.layout) if self.guesses and reweighting.suits(self.layout) else None

    def advance(self, state: Path, form: Form, tol: Float[Array, " station"], count: Int[Array, ""]) -> Path:
        return over_networks(self.layout, path.advance, form, state, tol, quick=True)

    def progress(self, state: Path, tol: Float[Array, " station"], warm: Bool[Array, " station"]) -> Progress:
        blocked = ((state.iterations == _WARM_STEP) & (state.length < _WARM_LENGTH)) | (state.short_steps > 0)
        gives_up = state.warm & (blocked | state.hopeless | state.ended | (state.iterations == _MOST_WARM))
        polish_anew = gives_up & ~state.centred
        return Progress(
            residual=state.gap + abs(state.point.homotopy),
            near=(state.gap < _NEAR * tol) | state.ended,
            urgent=self._seems_infeasible(state) & ((state.iterations % _PROOF_PERIOD == 0) | state.hopeless),
            restart=state.will_retry | gives_up,
            needs_polishing=~state.ended | polish_anew,
            converged=state.centred,
            polish_anew=polish_anew,
        )

    def multipliers(self, state: Path, form: Form) -> Multipliers:
        factor = when(
            (state.reserve > 0).any(),
            lambda plain: over_networks(self.layout, proof.with_reserve, form, state.point, state.reserve, plain),
            over_networks(self.layout, proof.without_reserve, form, state.point),
        )
        limit_prices = state.point.row_duals[self.layout.links :]
        # A path that ends as if infeasible gets one look for a proof, and then one for a finite bound.
        proving = self._seems_infeasible(state) & (state.steps_past_end == 0)
        found = from_factors(self.layout, form, jnp.moveaxis(factor, 0, 2), limit_prices, proving)
        # At the eased targets the limits cost all that the users pay. Half of the easing goes into making them cheaper.
        discount = jnp.where(proving, lax.rsqrt(1 + abs(state.point.homotopy)), 1)
        prices = jnp.where(positions(self.layout.links, 1) < self.layout.users, found.prices, discount * found.prices)
        return found._replace(prices=prices, limit_prices=discount * limit_prices)

    def beams(self, state: Path, form: Form, filters: Vectors | None) -> Proposal:
        point, seems_infeasible = state.point, self._seems_infeasible(state)
        final = state.ended & ~state.warm & ~state.will_retry & (~seems_infeasible | (state.steps_past_end > 0))
        return Proposal(point.beams, total(squared(point.beams)) / point.level, final, ready=~seems_infeasible)

    def _seems_infeasible(self, state: Path) -> Array:
        point = state.point
        eased = point.homotopy > jnp.clip(_OVER_NOISE * point.level, *_EASED)
        eased &= point.homotopy * state.slope > _OVERSHOOT
        power = self.layout.pooled(total(total(squared(point.beams))))
        return state.hopeless | ((eased | ((power > 0) & (power < _FADED))) & (state.iterations >= _SLOW))

    def resume(self, kept: Kept, cold: Path, form: Form) -> Path:
        return over_networks(self.layout, path.resume, form, kept, cold)

    def restarted(self, cold: Path, before: Path) -> Path:
        return cold._replace(iterations=before.iterations, careful=before.careful | ~before.warm)

"""The splitting method behind the engine's interface."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbf._bounds.multipliers import Multipliers, from_factors, from_prices
from jaxbf._bounds.recovery import Proposal, Relaxed
from jaxbf._form.form import Form
from jaxbf._linalg.eigen import eigh, top_eigenpair
from jaxbf._linalg.hermitian import unpack
from jaxbf._linalg.products import matmul, scale, squared, total, trace
from jaxbf._methods import reweighting
from jaxbf._methods.interface import HeadStart, Method, Progress, Sizes, Vectors
from jaxbf._methods.splitting import search
from jaxbf._methods.splitting.conic import ConeShape
from jaxbf._methods.splitting.head_start import guessed_search
from jaxbf._methods.splitting.search import Search
from jaxbf._methods.splitting.sensitivity import Complementarity
from jaxbf._methods.splitting.signals import to_signals
from jaxbf._methods.splitting.start import first_iterate
from jaxbf._methods.splitting.steps import Iterate
from jaxbf._runtime.joining import concatenate

# A factorisation costs as much as several steps, and more as the normal matrix grows past this side.
_SMALL_SIDE, _FEW_STEPS, _MANY_STEPS = 150, 5, 10
# From this round on, the bounds of a slow member are evaluated every few rounds whatever its residual.
_SLOW_ROUND, _SLOW_PERIOD = 16, 4
# After so many rounds, a metric on tau that has relaxed this far shows that a sign of infeasibility has converged.
_LATE_ROUND, _CONVERGED_WEIGHT = 20, 1e-9
# Until this round, the next one costs less than a long search for a proof.
_PATIENT_ROUND = 8
# A warm start or head start that takes more rounds than this has a metric that suits another problem.
_WARM_ROUNDS = 12
# How far a warm start relaxes the metric. More suits a single restart, but compounds along a chain of them.
_LOOSENING = 1 / 4
# For derivatives: the squared residual to reach, relative to tol.
_POLISH = 1e-2
# The squared residual from which the bounds are tried, relative to tol.
_NEAR = 2.5
# A member that has taken more rounds than this is too hard for its multipliers to be trusted.
_TRUSTED_ROUNDS = 12


class Splitting(Method[Search]):
    """Douglas-Rachford steps on the relaxation's homogeneous self-dual embedding, in a metric that adapts."""

    name = "splitting"
    most_iterations = 2**31
    most_polish = 50
    is_relaxed = True
    sensitivity_class = Complementarity

    @property
    def supports_model(self) -> bool:
        return True

    @property
    def steps(self) -> int:
        layout = self.layout
        return _MANY_STEPS if layout.robust and layout.signals * layout.span**2 > _SMALL_SIDE else _FEW_STEPS

    @property
    def sizes(self) -> Sizes:
        """Work takes copies of the affine step's matrix, and of the rows that the lower bound factorises."""
        layout, (order, link_blocks, link_rows) = self.layout, ConeShape.of(self.layout)
        blocks, rank = link_blocks + layout.signals, order if layout.robust else 1
        unknowns, scalars = layout.signals * layout.span**2, layout.links + layout.limits
        affine = 4 * unknowns**2 + 3 * layout.span**4 if layout.robust else 4 * unknowns * scalars
        rows = 2 * (layout.links * rank + 2 * order) * layout.span * layout.signals
        linear = 8 * unknowns * layout.links * layout.linear
        working = 8 * layout.cells * (affine + linear + 4 * rows + 30 * order**2 * (blocks + layout.limits))
        kept = (2 * order + 1) * order * blocks + 2 * (link_rows + layout.limits) + 2
        return Sizes(rank, kept, 8 * layout.cells * (12 * order**2 * blocks + linear // layout.signals), working)

    def start(self, form: Form) -> Search:
        return search.first_search(self.layout, first_iterate(self.layout, form))

    @property
    def head_start(self) -> HeadStart[Search] | None:
        return (
            functools.partial(guessed_search, self.layout) if self.guesses and reweighting.suits(self.layout) else None
        )

    def advance(self, state: Search, form: Form, tol: Float[Array, " station"], count: Int[Array, ""]) -> Search:
        return search.advance(self.layout, state, form, count)

    def progress(self, state: Search, tol: Float[Array, " station"], warm: Bool[Array, " station"]) -> Progress:
        """The bounds repair their input, so at best their gap is about the square of the residual."""
        rounds, is_downlink = (state.iterations - 1) // self.steps, self.layout.is_downlink
        slow = (rounds >= _SLOW_ROUND) & (rounds % _SLOW_PERIOD == 0)
        return Progress(
            residual=state.residual,
            near=state.residual**2 <= _NEAR * tol,
            # Nearly every member's tau dips below 0 in its first round.
            urgent=((state.iterate.tau <= 0) & (rounds > 0)) | slow,
            restart=(warm | state.guessed) & (state.iterations == _WARM_ROUNDS * self.steps),
            needs_polishing=state.residual**2 > _POLISH * tol,
            converged=(state.residual**2 <= _POLISH * tol) & ((rounds < _TRUSTED_ROUNDS) | (not is_downlink)),
        )

    def multipliers(self, state: Search, form: Form) -> Multipliers:
        """A block's multiplier is ``T max(-values, 0) T^H``, over the embedding's tau."""
        layout, (metric, values, tau, weight) = self.layout, state.iterate
        divisor = jnp.where(tau > 0, tau, 1) * weight
        rows = metric.rows * jnp.maximum(-values.rows, 0) / divisor
        limit_prices = rows[ConeShape.of(layout).link_rows :]
        if layout.robust:
            roots = jnp.sqrt(jnp.maximum(-values.blocks[:, : layout.links], 0) / divisor)
            factors = scale(metric.blocks.join()[:, :, : layout.links], roots)
            found = from_factors(layout, form, factors, limit_prices, tau <= 0)
        else:
            found = from_prices(layout, rows[: layout.links], limit_prices, tau <= 0)
        return found._replace(patient=state.iterations > _PATIENT_ROUND * self.steps)

    def beams(self, state: Search, form: Form, filters: Vectors | None) -> Proposal:
        layout, covariances, traces = self.layout, unpack(state.covariances), trace(state.covariances)
        own, first = covariances[:, :, : layout.users], ConeShape.of(layout).link_blocks
        powers, directions = top_eigenpair(own)
        gap = jnp.where(
            form.active & (traces[: layout.users] > 0), jnp.clip(1 - powers / traces[: layout.users], 0, 1), 0
        )
        if not (layout.robust and layout.is_downlink):
            directions, extra = to_signals(layout, form, covariances, directions)
            powers = total(squared(directions))
            if extra is not None:
                sizes, vectors, _ = eigh(extra)
                directions, powers = concatenate([directions, vectors], 1), concatenate([powers, jnp.maximum(sizes, 0)])
        # The metric diagonalises W, so ``W T / sqrt(values)`` is a square root of it.
        blocks = slice(first, first + layout.users)
        metric, values = state.iterate.metric.blocks.pick(slice(layout.span), slice(None), blocks), state.iterate.values
        inverse_roots = jnp.where(values.blocks[:, blocks] > 0, lax.rsqrt(values.blocks[:, blocks]), 0)
        root = matmul(own, scale(metric.join(), inverse_roots))
        relaxed = Relaxed(root, gap, layout.pooled(total(traces)), state.residual)
        return Proposal(directions, powers, self._is_stalled(state), relaxed, ready=state.iterate.tau > 0)

    def _is_stalled(self, state: Search) -> Bool[Array, " station"]:
        """If such multipliers are no proof, later ones will be none: the member is on the edge of feasibility."""
        converged = (state.iterate.tau <= 0) & (state.iterate.tau_weight < _CONVERGED_WEIGHT)
        return converged & (state.iterations >= _LATE_ROUND * self.steps)

    def resume(self, kept: Iterate, cold: Search, form: Form) -> Search:
        """The stored iterate in a looser metric, since the active directions have moved."""
        factors = jax.tree.map(lambda values: jnp.full_like(values, _LOOSENING), kept.values)
        return cold._replace(iterate=search.stretch(kept, factors, _LOOSENING))

"""A member's search: runs of splitting steps, and the metric that adapts between them.

The constants were tuned for the fewest iterations, on the paper's channels and on widely varied problems.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbf._form.form import Form
from jaxbf._form.layout import Layout
from jaxbf._linalg.hermitian import Split
from jaxbf._linalg.products import TINY, total, trace
from jaxbf._methods.splitting.conic import Cone, Metric, Operator, Variables
from jaxbf._methods.splitting.steps import Iterate, Run, take_steps
from jaxbf._runtime.joining import concatenate
from jaxbf._runtime.staging import staged

_MOST_STRETCH, _MOST_TAU_STRETCH = 15.0, 4.0
_LOWEST_FLOOR = 1e-6
# The first floor, and the least share of the prices or powers to which a block's own floor is scaled down. Rows of any
# signs need a lower floor, since their bounds close later, and tie weak users' blocks to strong ones.
_IN_A_DOWNLINK, _WITH_ANY_SIGNS = (0.015, 1e-6), (0.005, 0.1)
# The residual below which the active directions have mostly been found: from a plain start, and from a head start.
_NEAR, _NEAR_IF_GUESSED = 0.025, 0.09
# For derivatives: the further stretch, and the most that an eigenvalue near 0 is lifted instead.
_EQUALISED, _LEAST_FACTOR = 0.3, 1e-2


class Search(NamedTuple):
    """A member's state between metric updates."""

    iterate: Iterate
    x: Variables
    # Relative to the iterate's natural size, so it is infinite while the iterate points at infeasibility.
    residual: Float[Array, " station"]
    iterations: Float[Array, " station"]
    # Where stretching ends, relative to the natural size.
    floor: Float[Array, " station"]
    # It began with a head start.
    guessed: Bool[Array, " station"]

    @property
    def covariances(self) -> Float[Array, "span span signal station"]:
        return self.x.covariances

    @property
    def kept(self) -> Iterate:
        return self.iterate


def first_search(layout: Layout, iterate: Iterate) -> Search:
    zero = jnp.zeros_like(iterate.tau)
    covariances = jnp.zeros((layout.span, layout.span, layout.signals, len(zero)))
    x = Variables(covariances, *jnp.zeros((2, layout.links, len(zero))))
    return Search(iterate, x, zero + jnp.inf, zero, zero + _floors(layout)[0], zero > 0)


def advance(layout: Layout, search: Search, form: Form, count: Array) -> Search:
    """Take `count` steps, then adapt the metric."""
    operator = Operator(layout, form)
    near = search.residual < jnp.where(search.guessed, _NEAR_IF_GUESSED, _NEAR)
    run = take_steps(operator, search.iterate, search.x, count, near)
    residual = run.residual / (_natural_size(operator, run) + TINY)
    # A normal matrix that has lost all its digits can overflow. Such steps are taken back.
    broken = ~(run.residual < jnp.inf)
    before = Run(search.iterate, search.x, jnp.ones_like(residual), jnp.zeros_like(residual), broken)
    run = jax.tree.map(lambda old, new: jnp.where(broken, old, new), before, run)
    floor = _next_floor(search, _floors(layout)[0], residual, broken | (run.lengthened & (residual < 0.3)))
    iterate = _adapt(operator, run, floor, jnp.minimum(search.floor / floor, 1))
    x = jax.tree.map(lambda leaf: leaf / run.divisor, run.x)
    return Search(iterate, x, residual, search.iterations + count, floor, search.guessed)


def _floors(layout: Layout) -> tuple[float, float]:
    return _IN_A_DOWNLINK if layout.is_downlink else _WITH_ANY_SIGNS


def _next_floor(
    search: Search, first: float, residual: Float[Array, " station"], noisy: Bool[Array, " station"]
) -> Array:
    """Higher when rounding errors show, and lower when the floor holds progress back, as with very small errors."""
    held = (residual > 0.3 * search.residual) & (residual < 0.3 * search.floor)
    factor = jnp.where(noisy, 6, jnp.where(held, 0.35, jnp.where(search.floor > first, 0.8, 1)))
    return jnp.clip(search.floor * factor, _LOWEST_FLOOR, 1)


def _natural_size(operator: Operator, run: Run) -> Float[Array, " station"]:
    """The size of the iterate's entries in a balanced metric. It falls to 0 on an infeasible problem."""
    power = operator.layout.pooled(total(trace(run.x.covariances)))
    return jnp.sqrt(abs(power) * run.iterate.tau_weight * jnp.maximum(run.iterate.tau, 0))


def _adapt(operator: Operator, run: Run, floor: Float[Array, " station"], retreat: Float[Array, " station"]) -> Iterate:
    """Stretch the metric so that eigenvalues above the residual move toward it, but not below a floor.

    Where `retreat` is below 1, relax the whole metric by that factor instead.
    """
    layout, (metric, values, tau, _) = operator.layout, run.iterate
    users = layout.users

    def shares(amounts: Float[Array, "count station"]) -> Float[Array, "count station"]:
        return jnp.sqrt(jnp.clip(amounts / (layout.pooled(total(amounts)) + TINY), _floors(layout)[1], 1))

    if layout.robust:
        last = metric.blocks.pick(layout.span, slice(None), slice(users))
        prices = total((last.real**2 + last.imag**2) * jnp.maximum(-values.blocks[:, :users], 0))
    else:
        prices = metric.rows[:users] * jnp.maximum(-values.rows[:users], 0)
    prices, powers = shares(prices), shares(abs(trace(run.x.covariances)))
    links = layout.users_to_links(prices) if layout.coupled else prices
    links = concatenate([links, jnp.ones((layout.links - len(links), len(tau)))])
    block_shares = concatenate([links[: operator.shape.link_blocks], powers])
    row_shares = concatenate([links[: operator.shape.link_rows], jnp.ones((layout.limits, len(tau)))])

    floor = floor * _natural_size(operator, run)

    def toward(entries: Array, share: Array | float, most: float) -> Array:
        level = jnp.maximum(run.residual / 4, floor * share)
        return jnp.where(retreat < 1, retreat, jnp.clip(abs(entries) / (level + TINY), 1, most))

    factors = Cone(toward(values.blocks, block_shares, _MOST_STRETCH), toward(values.rows, row_shares, _MOST_STRETCH))
    return stretch(run.iterate, factors, toward(tau, 1.0, _MOST_TAU_STRETCH))


def stretch(iterate: Iterate, factors: Cone, tau_factor: Array | float) -> Iterate:
    """The same primal and dual point, in a metric where each eigenvalue is smaller by its factor."""
    metric, values, tau, weight = iterate
    columns = staged(lambda: jnp.sqrt(jnp.where(values.blocks > 0, 1 / factors.blocks, factors.blocks)))
    rows = metric.rows * jnp.where(values.rows > 0, 1 / factors.rows, factors.rows)
    return Iterate(
        Metric(Split(metric.blocks.real * columns, metric.blocks.imag * columns), rows),
        Cone(values.blocks / factors.blocks, values.rows / factors.rows),
        tau / tau_factor,
        weight * jnp.where(tau > 0, tau_factor, 1 / tau_factor),
    )


def equalised(search: Search) -> Metric:
    """The metric in which a block's eigenvalues all have one size: their largest, which stretching has made small."""
    values = search.iterate.values
    size = _EQUALISED * jnp.maximum(abs(values.blocks).max(0), TINY)
    factors = Cone(jnp.maximum(abs(values.blocks) / size, _LEAST_FACTOR), jnp.full_like(values.rows, 1 / _EQUALISED))
    return stretch(search.iterate, factors, 1.0).metric

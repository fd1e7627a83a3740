"""A guess at a robust downlink's optimum, by uplink-downlink duality with reweighted channels.

If a station's beams were orthogonal, a link's worst error would follow from one scalar equation. What the link then
receives of a unit beam ``f`` is about ``a |h^H f|^2 + b`` nearby, so the next filters are those of a nominal uplink
with these weights. A barrier keeps the guess near the central path, where the weights change smoothly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxbf._form.form import Form, on_antennas
from jaxbf._form.layout import Layout
from jaxbf._linalg.ball import Centred, centre_on_ball, compress, multiplier
from jaxbf._linalg.cholesky import cholesky
from jaxbf._linalg.products import (
    TINY,
    adjoint,
    diagonal,
    identity,
    matmul,
    matvec,
    pad,
    scale,
    squared,
    total,
    transpose,
)
from jaxbf._methods.guess import ceiling_price
from jaxbf._runtime.joining import concatenate
from jaxbf._runtime.loops import repeat

Each = Float[Array, " station"]
PerLink = Float[Array, "link station"]
Weights = Float[Array, "own link station"]
_ROUNDS, _NEWTON_STEPS = 4, 3
# The duality gap of the central point that the guess aims at, as a share of power.
_GAP = 1e-3
# Relative to its trace, what keeps an interference-plus-noise covariance definite under one huge price.
_RIDGE = 1e-13
# The price of a ceiling or a limit is multiplied by this power of its use in each round. With 1 it would oscillate.
_DAMPING = 0.7


class Guess(NamedTuple):
    directions: Complex[Array, "span own station"]
    powers: Float[Array, "own station"]
    # The S-lemma's.
    multipliers: PerLink
    prices: PerLink
    limit_prices: Float[Array, "limit station"]
    # The powers meet the users' targets, as far as the weights can tell.
    feasible: Bool[Array, " station"]

    @property
    def beams(self) -> Complex[Array, "span own station"]:
        return scale(self.directions, jnp.sqrt(self.powers))

    @property
    def stakes(self) -> PerLink:
        """The growth of power with the logarithm of each link's squared radius."""
        return self.prices * self.multipliers

    @property
    def mark(self) -> Float[Array, "entry station"]:
        """The beams' directions and the logarithms of their powers. From form to form it moves as the optimum does."""
        sent = jnp.where(self.powers > 0, self.directions, 0).reshape(-1, self.powers.shape[-1])
        return concatenate([sent.real, sent.imag, jnp.log(self.powers + TINY)])


def mark_entries(layout: Layout) -> int:
    return (2 * layout.span + 1) * layout.users


def suits(layout: Layout) -> bool:
    return layout.spherical and layout.is_downlink


def slacks_in_a_link(layout: Layout) -> int:
    """The side of its block within the beams' span, and its multiplier."""
    return min(layout.users, layout.span) + 2


def slacks(layout: Layout) -> int:
    """Of the stations that are designed together."""
    return (layout.links * slacks_in_a_link(layout) + layout.limits) * (layout.cells if layout.coupled else 1)


def first_guess(layout: Layout, form: Form) -> Guess:
    assert form.radius is not None
    users, variance, signs = layout.users, form.radius**2, transpose(form.signs)
    strength, is_user = total(squared(form.channels)), layout.row_sums(form.offset) < 0
    absent = np.eye(layout.links, users)[..., None] * ~form.active
    in_a_row, share = slacks_in_a_link(layout) * (layout.cells if layout.coupled else 1), _GAP / slacks(layout)

    def on_links(prices: Float[Array, "own station"], others: PerLink) -> PerLink:
        of_users = layout.users_to_links(prices) if layout.coupled else prices
        return jnp.where(is_user, pad(of_users, layout.links), others)

    def improve(_: Array, carry: tuple[Guess, Weights, Weights]) -> tuple[Guess, Weights, Weights]:
        last, along, around = carry
        factor = cholesky(uplink_covariances(layout, form, last, along, around))
        filters = factor.backward(factor.forward(form.channels[:, None, :users]))[:, 0]
        directions = scale(filters, lax.rsqrt(total(squared(filters)) + TINY))
        centre, usage = squared(matmul(adjoint(directions), form.channels)), form.usage(directions)

        # Each link's worst error, as if the beams were orthogonal.
        product = share * layout.pooled(total(last.prices[:users] * form.active))
        barrier, weights = product / last.prices, signs * last.powers[:, None]
        values = weights * variance
        shift, extra = multiplier(values, weights * values * centre, _NEWTON_STEPS, barrier)
        inverse = 1 / (values + shift + extra)
        along = (shift + extra) * inverse
        gains = along**2 * centre + variance * barrier * inverse

        # Prices and powers for these gains. Where there are none, one fixed-point step takes their place.
        slopes, bounding = transpose(signs * gains), jnp.where(is_user, 0, last.prices)
        cost = 1 + matvec(gains, bounding) + (total(usage * last.limit_prices[:, None]) if layout.limits else 0)
        prices = layout.solve_users(slopes + absent, cost * form.active, transposed=True)
        feasible = layout.pooled(total(1.0 * (form.active & ~(prices > 0)))) == 0
        own = diagonal(slopes[:users]) + TINY
        drowned = cost + own * last.prices[:users] - total(slopes * (is_user * last.prices)[:, None])
        prices = jnp.where(feasible, prices, drowned / own) * form.active

        product = share * layout.pooled(total(prices))
        level = jnp.where(form.active, 1 + in_a_row * product / prices, 0)
        short = level - layout.row_sums(matvec(slopes, last.powers))[:users]
        powers = (
            jnp.where(feasible, layout.solve_users(slopes + absent, level), last.powers + short / own) * form.active
        )

        used = -layout.row_sums(matvec(slopes, powers))
        others = last.prices * (used + in_a_row * product / last.prices) ** _DAMPING
        limit_prices = last.limit_prices * (matvec(usage, powers) + product / last.limit_prices) ** _DAMPING
        guess = Guess(directions, powers, shift + extra, on_links(prices, others), limit_prices, feasible)
        return guess, along, abs(gains - along * centre)

    alone = jnp.where(form.active, 1 / (form.inverse_target * strength[:users]), 0)
    power = layout.pooled(total(alone))
    ceilings = ceiling_price(power, layout.row_sums(strength), layout.row_sums(variance))
    limit_prices = jnp.broadcast_to(share * power, (layout.limits, len(power)))
    start = Guess(form.channels[:, :users], alone, variance, on_links(alone, ceilings), limit_prices, power > 0)
    return repeat(_ROUNDS, improve, (start, *white_errors(layout, form)))[0]


def white_errors(layout: Layout, form: Form) -> tuple[Weights, Weights]:
    """The weights that spread each error evenly over all directions."""
    ones = jnp.ones_like(transpose(form.signs))
    return ones, ones * form.error_variance / layout.span


def uplink_covariances(
    layout: Layout, form: Form, guess: Guess, along: Weights, around: Weights
) -> Complex[Array, "span span own station"]:
    """Each user's interference-plus-noise covariance, with the weights ``a`` and ``b``."""
    channels = form.channels
    weights = transpose(along * guess.prices) * ~np.eye(layout.links, layout.users, dtype=bool)[..., None]
    white = 1 + matvec(around * abs(transpose(form.signs)), guess.prices)
    white += _RIDGE * total(weights * total(squared(channels))[:, None])
    matrix = matmul(scale(channels[:, :, None], weights), adjoint(channels)[:, :, None])
    if form.antennas is not None and form.limit_weights is not None:
        prices = on_antennas(form.limit_weights, None, guess.limit_prices[:, None])
        matrix += matmul(adjoint(form.antennas), scale(form.antennas, prices))[:, :, None]
    return matrix + identity(layout.span, 2) * white


def worst_errors(form: Form, guess: Guess, products: PerLink) -> tuple[Centred, Complex[Array, "own span station"]]:
    """Each link's errors on the central path, whatever the beams' angles, and the basis that they are written in."""
    assert form.radius is not None
    reach, directions = compress(adjoint(guess.directions))
    centre, weights = matmul(adjoint(guess.directions), form.channels), transpose(form.signs) * guess.powers[:, None]
    reach = scale(reach[:, :, None], form.radius)
    return centre_on_ball(centre, reach, weights, _NEWTON_STEPS + 1, products / guess.prices), directions


def room_in_limits(form: Form, guess: Guess) -> Float[Array, "limit station"]:
    return 1 - matvec(form.usage(guess.directions), guess.powers)


def shortfall(layout: Layout, form: Form, guess: Guess, margins: PerLink) -> Each:
    """What the rows and the limits are short of, at their prices and as a share of power."""
    short = jnp.maximum(-layout.row_sums(margins + form.offset), 0) * abs(form.offset)
    passed = jnp.maximum(-room_in_limits(form, guess), 0)
    amounts, prices = concatenate([short, passed]), concatenate([guess.prices, guess.limit_prices])
    return layout.pooled(total(amounts * prices)) / layout.pooled(total(guess.powers))

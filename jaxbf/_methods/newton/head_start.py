"""A point far along a central path, from a guess at the optimum. Each link's share of the gap is its stake."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxbf._form.form import Form
from jaxbf._form.layout import Layout
from jaxbf._linalg.products import scale, total
from jaxbf._methods import reweighting
from jaxbf._methods.newton import path
from jaxbf._methods.newton.network import Beams, Network, PerLink, over_networks
from jaxbf._methods.newton.path import Each, Path
from jaxbf._methods.newton.start import Rows, central_point
from jaxbf._methods.reweighting import Guess
from jaxbf._runtime.joining import concatenate

# The first gap is this, and so much of the guess's shortfall. A guess with a greater shortfall is of no use.
_GAP, _BY_SHORTFALL, _MOST_SHORTFALL = 0.03, 0.25, 30.0
# If the guess finds no powers, so wide a gap spreads its errors enough that they often prove infeasibility at once.
_PROOF_GAP = 3.0
# Of all the stakes, since a link with none would have a singular block.
_LEAST_STAKE = 1e-9


def guessed_path(layout: Layout, form: Form, guess: Guess, wanted: Bool[Array, " station"]) -> Path:
    power = layout.pooled(total(guess.powers))
    shares = guess.stakes / layout.pooled(total(guess.stakes)) + _LEAST_STAKE
    least_gap = jnp.where(guess.feasible, _GAP, _PROOF_GAP)
    products = least_gap * power * shares / reweighting.slacks_in_a_link(layout)
    errors, _ = reweighting.worst_errors(form, guess, products)
    shortfall = reweighting.shortfall(layout, form, guess, errors.value)

    gap = least_gap + jnp.where(guess.feasible, _BY_SHORTFALL * shortfall, 0)
    products, limit_product = products * (gap / least_gap), gap * power / reweighting.slacks(layout)
    corners = products / guess.prices - errors.value
    room = jnp.maximum(reweighting.room_in_limits(form, guess), limit_product / guess.limit_prices)
    rows = concatenate([errors.multiplier, room])
    weights = concatenate([products, jnp.broadcast_to(limit_product, room.shape)])
    # The path's beams have a power of 1, at a noise level to suit.
    beams = scale(guess.beams, lax.rsqrt(power))
    state = over_networks(layout, _begin, form, beams, corners / power, rows / power, 1 / power, gap, weights)
    is_finite = layout.pooled(total(total(total(abs(state.point.metric.real))))) < np.inf
    is_useful = is_finite & (~guess.feasible | (shortfall < _MOST_SHORTFALL))
    return state._replace(warm=wanted & is_useful, hopeless=~guess.feasible)


def _begin(network: Network, beams: Beams, corners: PerLink, rows: Rows, level: Each, gap: Each, weights: Rows) -> Path:
    point = central_point(network, beams, corners, rows, level[0], jnp.zeros(()), gap[0], weights)
    # The slacks stay, although the users' blocks now differ from them by what the guess has missed.
    interference_slacks = network.interference_slacks(network.shared(corners, level[0]))
    return path.begin(network, point._replace(interference_slacks=interference_slacks))

"""An iterate from a guess at the optimum, in the metric that makes the guess's slacks and multipliers alike.

On a central path every block has ``Z S = product I``. In the metric ``T T^H = sqrt(product) S^-1`` both are
``sqrt(product) I``, and the guess says which of the two will vanish in each direction. The constants were tuned for
the fewest iterations, on the paper's channels and on widely varied problems.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxbf._form.form import Form
from jaxbf._form.layout import Layout
from jaxbf._linalg.ball import Centred, lift
from jaxbf._linalg.cholesky import cholesky
from jaxbf._linalg.hermitian import split
from jaxbf._linalg.products import TINY, adjoint, identity, matmul, matvec, pad, positions, scale, squared, total
from jaxbf._methods import reweighting
from jaxbf._methods.reweighting import Guess, PerLink
from jaxbf._methods.splitting.conic import Cone, ConeShape, Metric
from jaxbf._methods.splitting.search import Search, first_search
from jaxbf._methods.splitting.steps import Iterate
from jaxbf._runtime.joining import concatenate

# A link's product over the power, at a stake of 1, and how it grows with the stake. The same for a beam and its share
# of the power. A limit's stake is this much of its price.
_LINK_PRODUCT, _LINK_GROWTH = 0.04, 0.93
_BEAM_PRODUCT, _BEAM_GROWTH = 0.02, 0.25
_LIMIT_STAKE = 0.1
# The products are wider by a factor of 1 plus so much of the guess's shortfall, and so much if it seems infeasible.
_BY_SHORTFALL, _IF_INFEASIBLE, _MOST_WIDENING = 5.0, 9.0, 400.0
# Relative to the balanced metric: that of the scalar rows and of tau, and the iterate's values.
_ROW_METRIC, _TAU_METRIC, _VALUES = 0.12, 18.0, 1.5
# Where stretching ends at first, how that grows with the widening, and its highest value.
_FLOOR, _FLOOR_GROWTH, _HIGHEST_FLOOR = 1.7e-3, 0.8, 0.075


def guessed_search(layout: Layout, form: Form, guess: Guess, wanted: Bool[Array, " station"]) -> Search:
    power, (order, _, link_rows) = layout.pooled(total(guess.powers)), ConeShape.of(layout)
    products = _LINK_PRODUCT * power * (guess.stakes / power) ** _LINK_GROWTH
    errors, directions = reweighting.worst_errors(form, guess, products)
    # The barrier lowers a link's value by about a product in each of the beams' directions.
    shortfall = reweighting.shortfall(layout, form, guess, errors.value + layout.users * products / guess.prices)
    widening = jnp.minimum(1 + _BY_SHORTFALL * shortfall + _IF_INFEASIBLE * ~guess.feasible, _MOST_WIDENING)

    products *= widening
    beam_products = _BEAM_PRODUCT * widening * power * (guess.powers / power + 1e-6) ** _BEAM_GROWTH
    links = _link_metric(errors, directions, guess.prices, products)
    beams = pad(_beam_metric(layout, form, guess, beam_products), order, order)
    # A slack stays in the errors' directions and along the beam, and a multiplier in the others.
    index = positions(order, 2)
    link_values = jnp.where(index < layout.span, 1, -1) * jnp.sqrt(products)
    beam_values = jnp.where((index == 0) & form.active, 1, -1 * (index < layout.span)) * jnp.sqrt(beam_products)

    limit_products = _LINK_PRODUCT * power * (_LIMIT_STAKE * guess.limit_prices / power) ** _LINK_GROWTH
    room = jnp.maximum(reweighting.room_in_limits(form, guess), limit_products / guess.limit_prices)
    rows = concatenate([errors.multiplier[:link_rows], room])
    row_values = jnp.sqrt(concatenate([products[:link_rows], limit_products]))

    metric = Metric(split(concatenate([links, beams], 2)), _ROW_METRIC * row_values / rows)
    values = Cone(_VALUES * concatenate([link_values, beam_values], 1), _VALUES * row_values)
    weight = _TAU_METRIC * lax.rsqrt(power * widening)
    search = first_search(layout, Iterate(metric, values, 1 / weight, weight))
    floor = jnp.minimum(_FLOOR * widening**_FLOOR_GROWTH, _HIGHEST_FLOOR)
    is_finite = shortfall + layout.pooled(total(total(total(squared(beams))))) < np.inf
    return search._replace(floor=floor, guessed=wanted & is_finite)


def _link_metric(
    errors: Centred, directions: Complex[Array, "own span station"], prices: PerLink, products: PerLink
) -> Complex[Array, "order order link station"]:
    """``S^-1`` is the inverse of the errors' corner of ``S``, plus a large multiple of ``(v, 1) (v, 1)^H``."""
    span = directions.shape[1]
    axes, elsewhere = matmul(adjoint(directions)[:, :, None], errors.axes), lax.rsqrt(errors.multiplier)
    along_axes = matmul(scale(axes, lax.rsqrt(errors.curvatures) - elsewhere), adjoint(axes))
    corner = along_axes + identity(span, 2) * elsewhere
    worst = concatenate([lift(errors.point, directions[:, :, None]), jnp.ones_like(prices)[None]])
    columns = concatenate([pad(corner, span + 1), scale(worst, jnp.sqrt(prices / products))[:, None]], 1)
    return scale(columns, jnp.sqrt(jnp.sqrt(products)))


def _beam_metric(
    layout: Layout, form: Form, guess: Guess, products: Float[Array, "own station"]
) -> Complex[Array, "span span own station"]:
    """The multiplier is the interference-plus-noise covariance, less nearly all of its part along the beam."""
    covariances = reweighting.uplink_covariances(layout, form, guess, *reweighting.white_errors(layout, form))
    lower = matmul(covariances, adjoint(cholesky(covariances).inverse))
    along = matvec(adjoint(lower), guess.beams)
    cost, first = total(squared(along)), positions(layout.span, 2) == 0
    # A reflection makes the beam the first column.
    phase = jnp.where(squared(along[0]) > 0, scale(along[0], lax.rsqrt(squared(along[0]))), 1)
    normal = scale(along, lax.rsqrt(cost + TINY)) + first * phase
    turned = lower - matvec(lower, normal)[:, None] * scale(normal.conj(), 2 / total(squared(normal)))
    return scale(turned, jnp.sqrt(jnp.where(first, products / (cost + products), 1) * lax.rsqrt(products)))

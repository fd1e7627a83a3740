"""A network's way along the central path: steps, retreats from failed ones, the end, and warm starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbf._form.layout import choose
from jaxbf._linalg.products import squared, sum_of_squares
from jaxbf._methods.newton.blocks import Point
from jaxbf._methods.newton.network import Network
from jaxbf._methods.newton.proof import next_reserve
from jaxbf._methods.newton.step import Gait, eccentricity, gap, shares_of_gap, take_step

Each = Float[Array, " bs"]
MOST_STEPS = 150
# The path ends at this share of tol, or at this gap if that is less, where derivatives are good enough.
_END_SHARE, _END_GAP = 0.05, 1e-6
# At that gap it ends once it is this near the central path, or after this many steps. Only on that path is Newton's
# matrix the Jacobian that derivatives need.
_CENTRED, _NEARLY_CENTRED, _MOST_AT_END = 1e-3, 1e-2, 20
# Each failed factorisation in a row halves the next step and raises the ridge by a factor.
_LEAST_RIDGE, _RIDGE_GROWTH, _MOST_FAILURES = 1e-15, 30.0, 6
# So many steps in a row that are shorter than this end the path. It happens at the edge of feasibility.
_SHORT, _MOST_SHORT = 2e-3, 8
# Below this noise level, a target's margin is lost in rounding. Above this slope, the path is on the edge itself.
_LEAST_LEVEL, _MOST_SLOPE = 1e-30, 1e8
# The share of the usual rise of the targets that a second try takes.
_CAREFUL_HASTE = 0.3
# A warm start resumes from the last point with a gap above this, since later ones are too near the boundary.
_WARM_GAP = 3e-3


class Kept(NamedTuple):
    point: Point
    # What the point's scale follows: the network's serving channels and targets.
    strength: Each
    inverse_target: Each


class Path(NamedTuple):
    """Scalars of the network are repeated at each of its stations."""

    point: Point
    kept: Kept
    # The shares of the gap that it keeps to, which are those of its first point.
    weights: Float[Array, "bs row"]
    iterations: Each
    gap: Each
    # Of the last step.
    length: Each
    failures: Each
    steps_at_end: Each
    short_steps: Each
    steps_past_end: Each
    slope: Each
    # The share of each error set's squared size that the path leaves out, for a proof to use. See `proof.py`.
    reserve: Each
    # It is at the end's gap, and near enough to the central path for derivatives.
    centred: Bool[Array, " bs"]
    # It began at an earlier solution's point, or with a head start.
    warm: Bool[Array, " bs"]
    # It is the second from a cold start, and raises the targets more slowly.
    careful: Bool[Array, " bs"]
    # It began at a guess that found no powers, and lasts for one step and one look for a proof.
    hopeless: Bool[Array, " bs"]

    @property
    def guessed(self) -> Array:
        """A head start is a warm start from a guess."""
        return self.warm

    @property
    def will_retry(self) -> Array:
        """Whether it has jammed or run onto the edge, with steps left for a second try."""
        failed = self.ended & (self.steps_at_end < _MOST_AT_END)
        return failed & ~self.careful & (self.iterations < MOST_STEPS / 2)

    @property
    def ended(self) -> Array:
        stuck = (self.failures >= _MOST_FAILURES) | (self.short_steps >= _MOST_SHORT)
        lost = ~(self.point.level > _LEAST_LEVEL) | (self.slope > _MOST_SLOPE)
        return stuck | lost | (self.steps_at_end >= _MOST_AT_END) | (self.iterations >= MOST_STEPS - 1)


def begin(network: Network, point: Point) -> Path:
    zero = jnp.zeros(network.stations)
    strength = squared(network.channels[:, : network.layout.users]).sum()
    kept = Kept(point, zero + strength, zero + network.inverse_target.sum())
    counts, flags = (zero,) * 6, (zero > 0,) * 4
    return Path(point, kept, shares_of_gap(point), zero, zero + gap(point), zero + 1, *counts, *flags)


def advance(network: Network, path: Path, tol: Each) -> Path:
    end, failures = jnp.minimum(_END_SHARE * tol[0], _END_GAP), path.failures[0]
    reserve = next_reserve(network, path.reserve, path.point.homotopy, path.slope)
    network = network.with_errors_times(jnp.sqrt(1 - reserve[0]))
    ridge, haste = _LEAST_RIDGE * _RIDGE_GROWTH**failures, jnp.where(path.careful[0], _CAREFUL_HASTE, 1)
    gait = Gait(caution=0.5**failures, haste=haste, bold=path.warm[0])
    point, length, slope = take_step(network, path.point, path.weights, end, ridge, gait)
    good = jnp.isfinite(gap(point) + squared(point.beams).sum() + sum_of_squares(point.metric)) & ~path.ended[0]
    point = choose(good, point, path.point)
    at_end, off_centre = good & (path.gap < 2 * end) & (path.gap > end / 2) & (reserve == 0), eccentricity(point)
    return Path(
        point=point,
        kept=path.kept._replace(point=choose(gap(point) > _WARM_GAP, point, path.kept.point)),
        weights=path.weights,
        iterations=path.iterations + 1,
        gap=jnp.full_like(tol, gap(point)),
        length=jnp.where(good, length, 0 * tol),
        failures=jnp.where(good, jnp.maximum(path.failures - 1, 0), path.failures + 1),
        steps_at_end=jnp.where(at_end & (off_centre < _CENTRED), _MOST_AT_END, path.steps_at_end + at_end),
        short_steps=jnp.where(length < _SHORT, path.short_steps + 1, 0),
        steps_past_end=path.steps_past_end + path.ended,
        slope=jnp.where(good, slope, path.slope),
        reserve=reserve,
        centred=jnp.where(good, at_end & (off_centre < _NEARLY_CENTRED), path.centred),
        warm=path.warm,
        careful=path.careful,
        hopeless=path.hopeless,
    )


def resume(network: Network, kept: Kept, cold: Path) -> Path:
    """The kept point in this form's scale, with the targets eased to what they were."""
    point, links = kept.point, network.layout.links
    ratio = (cold.kept.strength / kept.strength)[0]
    homotopy = (1 + point.homotopy) * kept.inverse_target / cold.kept.inverse_target - 1
    point = point._replace(
        interference_slacks=point.interference_slacks * ratio,
        level=point.level * ratio,
        level_dual=point.level_dual / ratio,
        homotopy=homotopy,
        rows=point.rows * ratio,
        row_duals=point.row_duals / ratio,
        metric=point.metric / jnp.sqrt(ratio),
    )
    # Users and masks may have changed, and single precision has rounded the interference slacks' sums.
    interference_slacks = network.interference_slacks(network.shared(point.interference_slacks, point.level[0]))
    beams = network.place(network.pick(point.beams))
    same = ((squared(beams).sum(1) > 0) == network.active).all() & (point.rows[:, :links] > 0).all()
    resumed = begin(network, point._replace(beams=beams, interference_slacks=interference_slacks))
    return choose(same, resumed._replace(warm=~cold.warm), cold)

"""One step of Mehrotra's predictor and corrector on ``min |beams|^2 - log(level)``, as the targets rise.

Slacks are variables of their own, so the step length follows from the cones alone and there is no line search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxbf._linalg.dense import dot, mH
from jaxbf._linalg.products import TINY, squared, sum_of_squares
from jaxbf._linalg.spectrum import longest_step
from jaxbf._methods.newton.blocks import Blocks, Point, follow, hermitian_part, to_frames
from jaxbf._methods.newton.hessian import Products
from jaxbf._methods.newton.network import Beams, Network, PerLink, lengths
from jaxbf._methods.newton.system import System, Unknowns
from jaxbf._runtime.fusing import long_sums
from jaxbf._runtime.joining import concatenate
from jaxbf._runtime.loops import repeat
from jaxbf._runtime.staging import staged

Scalar = Float[Array, ""]
# The share of the way to the cones' boundary that a step takes, and the most that it moves a beam, relative to that.
_TO_BOUNDARY, _MOST_TURN = 0.9, 0.5
# A bold step leaves only this multiple of the gap's root to the boundary, and no less than the second figure.
_BOLD_MARGIN, _LEAST_MARGIN = 0.12, 0.01
# It takes the second-order terms in full if the predictor reaches this far.
_BOLD_REACH = 0.3
# The least factor by which a step aims to shrink the gap.
_LEAST_CENTRING = 0.02
# A gap below the least one, as where a member goes on for its derivatives, widens by this factor at most.
_MOST_WIDENING = 10.0
# The most that a step takes off ``1 + homotopy``. A predictor that is blocked before `_FREE_REACH` takes off less.
_MOST_RISE, _FREE_REACH = 0.7, 0.3
# To first order, a rise of the targets adds at most this share to power, so it never passes the edge of feasibility.
_MOST_GROWTH = 1.2
# The rise is halved where the blocks fall short of their slacks by this share of power, at the duals' prices.
_SHORTFALL = 0.3
# While the targets rise, the gap stays above this share of the growth that they cause.
_GAP_SHARE = 0.2


class Direction(NamedTuple):
    beams: Beams
    interference_slacks: PerLink
    level: Scalar
    level_dual: Scalar
    homotopy: Scalar
    rows: Float[Array, "bs row"]
    row_duals: Float[Array, "bs row"]
    # In the metric.
    slack: Blocks
    dual: Blocks
    # ``F^H beams``.
    seen: Complex[Array, "bs link side own"]


class Gait(NamedTuple):
    # Factors on the step's length, and on the rise of the targets.
    caution: Scalar
    haste: Scalar
    # For a path that began near its end, and can start again if it jams.
    bold: Bool[Array, ""]


class Stepped(NamedTuple):
    point: Point
    length: Scalar
    # ``-d log(power) / d homotopy`` before the step. The edge of feasibility is about its inverse away.
    slope: Scalar


def gap(point: Point) -> Scalar:
    """The sum of all products of slack and dual. Near a solution it is the relative gap in power."""
    return sum_of_squares(point.dual_root) + (point.rows * point.row_duals).sum()


def shares_of_gap(point: Point) -> Float[Array, "bs row"]:
    """Of each row, and of each direction in its link's block."""
    links, side = point.dual_root.shape[1:3]
    products = concatenate([squared(point.dual_root).mean(-1).sum(-1), (point.rows * point.row_duals)[:, links:]], 1)
    return products / (products.sum() + side * products[:, :links].sum())


def eccentricity(point: Point) -> Scalar:
    """The most that a block's product of slack and dual differs from a multiple of the identity, relatively."""
    mean = long_sums(long_sums(squared(point.dual_root)))[..., None, None] / point.dual_root.shape[-1]
    return 2 * jnp.sqrt(squared(point.dual_root * lax.rsqrt(mean) - np.eye(point.dual_root.shape[-1])).max())


def take_step(
    network: Network, point: Point, weights: Float[Array, "bs row"], least_gap: Scalar, ridge: Scalar, gait: Gait
) -> Stepped:
    """The step aims at no gap below `least_gap`, shared by `weights`. Its point is NaN if a factor fails."""
    model, now = _Model(network, point, ridge), gap(point)
    slope = model.slope()
    most_rise, rising_gap = model.pace(slope, gait.haste)
    floor = jnp.maximum(jnp.minimum(least_gap, _MOST_WIDENING * now), jnp.minimum(rising_gap, now))
    bold = gait.bold & (point.homotopy[0] == 0)

    def refine(index: Array, carry: tuple[Direction, Scalar]) -> tuple[Direction, Scalar]:
        guess, reach = carry[0], jnp.minimum(carry[1], 1)
        aim = jnp.maximum(jnp.maximum((1 - reach) ** 2, _LEAST_CENTRING) * now, floor)
        predictor = jnp.where(now > 2 * least_gap, jnp.minimum(rising_gap, now), floor)
        aim = jnp.where(index == 0, predictor, aim)
        rise = most_rise * jnp.where(index == 0, 1, jnp.minimum(reach / _FREE_REACH, 1))
        share = jnp.where(bold, jnp.minimum(reach / _BOLD_REACH, 1), reach)
        direction = model.direction(aim * weights, -rise, guess, share)
        return direction, model.longest(direction)

    # The predictor is a corrector with nothing to correct, so one piece of code serves both.
    scalar, blocks, rows = jnp.zeros(()), jnp.zeros_like(point.metric), jnp.zeros_like(point.rows)
    beams, interference_slacks, seen = jax.tree.map(
        jnp.zeros_like, (point.beams, point.interference_slacks, model.seen)
    )
    nothing = Direction(beams, interference_slacks, scalar, scalar, scalar, rows, rows, blocks, blocks, seen)
    direction, longest = repeat(2, refine, (nothing, scalar))
    turn = (lengths(direction.beams) / (lengths(point.beams) + TINY)).max()
    boldly = jnp.clip(1 - _BOLD_MARGIN * jnp.sqrt(now), _TO_BOUNDARY, 1 - _LEAST_MARGIN)
    to_boundary = jnp.where(bold, boldly, _TO_BOUNDARY)
    length = gait.caution * jnp.minimum(jnp.minimum(1, to_boundary * longest), _MOST_TURN / turn)
    return Stepped(_moved(network, point, model.parts.dual, direction, length), length, slope)


class _Model:
    """The conditions of optimality, linearised at a point."""

    def __init__(self, network: Network, point: Point, ridge: Scalar) -> None:
        self.network, self.point, links = network, point, network.layout.links
        self.frames = to_frames(network, point.basis, point.metric)
        self.signs, self.seen = network.signs(point.homotopy[0])[:, :, None], self.frames.see(point.beams)
        self.parts = Products.of(self.frames, point, self.seen * self.signs)
        self.system = System(network, point, self.frames, self.parts, ridge)
        self.whitener = network.linalg.inverse_lower(point.dual_root)
        # What the blocks and the limits are, less the slacks that stand for them.
        self.unit = np.eye(point.metric.shape[-1])
        blocks = self.frames.linear(point.rows[:, :links], point.interference_slacks) + dot(
            self.parts.signed, mH(self.seen)
        )
        self.miss = blocks - self.unit
        self.limit_miss = point.level[0] - network.used(point.beams, point.beams) - point.rows[:, links:]

    def slope(self) -> Scalar:
        users = self.network.layout.users
        own = jnp.diagonal(self.seen[:, :users], axis1=1, axis2=3).mT
        signals = (own.conj()[..., None] * self.parts.dual[:, :users] * own[..., None, :]).real.sum((-1, -2))
        return (signals * self.network.inverse_target).sum() / squared(self.point.beams).sum()

    def pace(self, slope: Scalar, haste: Scalar) -> tuple[Scalar, Scalar]:
        """The most to take off the easing in this step, and the least gap that suits such a step.

        Users with nearly one channel need far more power within a narrow range of targets. A path that is hurried
        through that range falls behind its slacks, and its duals diverge.
        """
        homotopy, power = self.point.homotopy[0], squared(self.point.beams).sum()
        rise = jnp.minimum(homotopy, haste * jnp.minimum(_MOST_RISE * (1 + homotopy), _MOST_GROWTH / slope))
        shortfall = jnp.maximum(-long_sums(long_sums((self.miss.conj() * self.parts.dual).real)), 0).sum() / power
        return rise / (1 + (shortfall / _SHORTFALL) ** 2), _GAP_SHARE * slope * rise / haste**2

    def direction(self, aim: Float[Array, "bs row"], homotopy: Scalar, guess: Direction, share: Scalar) -> Direction:
        """Toward products of slack and dual of `aim`, with `share` of the second-order terms along `guess`."""
        network, point, links = self.network, self.point, self.network.layout.links
        eased = self.seen * (network.own * homotopy * network.inverse_target[:, None])[:, :, None]
        moved = concatenate([self.seen, guess.seen], -1)
        weighted = staged(lambda: concatenate([eased, guess.seen * (share * self.signs)], -1))
        miss = staged(lambda: self.miss + dot(weighted, mH(moved)))
        row_miss = jnp.pad(self.limit_miss - share * network.used(guess.beams, guess.beams), ((0, 0), (links, 0)))
        wanted = aim[:, :links, None, None] * self.unit - share * hermitian_part(dot(guess.dual, guess.slack))
        row_wanted = aim - share * guess.row_duals * guess.rows
        level_wanted = 1 - share * guess.level_dual * guess.level

        def duals(slack: Blocks, rows: Array) -> tuple[Blocks, Array]:
            return staged(lambda: wanted - hermitian_part(dot(self.parts.dual, slack))), (
                row_wanted - point.row_duals * rows
            ) / point.rows

        step = self.system.solve(self._right_side(*duals(miss, row_miss), level_wanted / point.level[0], homotopy))
        beams, interference_slacks, level = (
            network.unflat(step.beams),
            network.interference_slacks(step.shared),
            step.shared[-1],
        )
        seen = self.frames.see(beams)
        slack = staged(
            lambda: (
                miss + self.frames.linear(step.multipliers, interference_slacks) + 2 * dot(seen, mH(self.parts.signed))
            )
        )
        slack = staged(lambda: hermitian_part(slack))
        rows = row_miss + concatenate([step.multipliers, level - 2 * network.used(beams, point.beams)], -1)
        dual, row_duals = duals(slack, rows)
        level_dual = (level_wanted - point.level_dual[0] * (point.level[0] + level)) / point.level[0]
        changes = row_duals - point.row_duals, slack, dual - self.parts.dual
        return Direction(beams, interference_slacks, level, level_dual, homotopy, rows, *changes, seen)

    def _right_side(self, dual: Blocks, row_duals: Array, level_dual: Scalar, homotopy: Scalar) -> Unknowns:
        """Minus the Lagrangian's gradient at these duals."""
        network, frames, links = self.network, self.frames, self.network.layout.links
        pull = frames.spread(dot(dual, self.parts.signed))
        own_pull = jnp.diagonal(self.parts.pull, axis1=1, axis2=3)
        beams = network.flat(2 * (pull + own_pull * (homotopy / (1 + self.point.homotopy[0])) - self.point.beams))
        limits = row_duals[:, links:]
        interference_slacks = (frames.last.conj()[..., None] * dual * frames.last[..., None, :]).real.sum((-1, -2))
        shared = network.collect(concatenate([interference_slacks, limits.sum(-1, keepdims=True)], -1)[..., None])[:, 0]
        return Unknowns(
            beams + (limits[..., None] * self.system.slopes).sum(1),
            (dual * frames.signature.conj()).real.sum((-1, -2)) + row_duals[:, :links],
            shared.at[-1].add(level_dual),
        )

    def longest(self, direction: Direction) -> Scalar:
        """The longest multiple of the direction that stays inside the cones."""
        point = self.point
        rates = jnp.minimum(direction.rows / point.rows, direction.row_duals / point.row_duals).min()
        rates = jnp.minimum(rates, jnp.minimum(direction.level / point.level, direction.level_dual / point.level_dual))
        dual = dot(dot(self.whitener, direction.dual), mH(self.whitener))
        return jnp.minimum(longest_step(jnp.stack([direction.slack, dual])), 1 / jnp.maximum(-rates[0], TINY))


def _moved(network: Network, point: Point, dual: Blocks, direction: Direction, length: Scalar) -> Point:
    """With ``I + length dS = L L^H``, the next metric is ``T L^-H``, and the dual in it is ``L^H Z L``."""
    lower = network.linalg.cholesky(np.eye(dual.shape[-1]) + length * direction.slack)
    beams = point.beams + length * direction.beams
    scalars = ("interference_slacks", "level", "level_dual", "homotopy", "rows", "row_duals")
    return Point(
        beams=beams,
        basis=follow(network, beams, point.basis),
        metric=mH(network.linalg.solve_lower(lower, mH(point.metric))),
        dual_root=network.linalg.cholesky(dot(dot(mH(lower), dual + length * direction.dual), lower)),
        **{name: getattr(point, name) + length * getattr(direction, name) for name in scalars},
    )

"""The first point: uplink filters with errors as white interference, strictly inside for targets eased far enough."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbf._linalg import dense
from jaxbf._linalg.dense import mH
from jaxbf._linalg.eigen import top_eigenpair
from jaxbf._linalg.products import TINY, batch_last, squared
from jaxbf._methods.guess import ceiling_price
from jaxbf._methods.newton.blocks import Point, follow, to_frames
from jaxbf._methods.newton.network import Beams, Network, PerLink, lengths
from jaxbf._runtime.joining import concatenate
from jaxbf._runtime.loops import repeat

Users = Float[Array, "bs own"]
Rows = Float[Array, "bs row"]
_UPLINK_ROUNDS, _DOWNLINK_ROUNDS = 3, 2
# Relative to its trace, what keeps a matrix definite that is about to be inverted.
_RIDGE = 1e-14
# A filter gives way to the safest one if errors leave it less than this share of what they leave that one.
_LEAST_ROOM = 0.1
# A leakage starts at this multiple of its worst case, and with this share of the noise.
_LEAKAGE_ROOM, _NOISE_SHARE = 4.0, 0.1
# Targets and power limits start with this factor to spare.
_ROOM = 2.0
# The least multiplier of a link, relative to its corner: of another cell's user, and of the station's own.
_LEAST_FOREIGN, _LEAST_OWN = 0.05, 1e-3
_FIRST_GAP = 10.0
# No beam starts below this share of the mean power. The barrier gives every user a like share of the gap, so a beam
# that is far weaker would start with a price that is far too high.
_LEAST_POWER = 0.1


class _Amplitudes(NamedTuple):
    """Of each beam on each link."""

    centre: Float[Array, "bs link own"]
    # The most that an error adds or takes.
    error: Float[Array, "bs link own"]

    @classmethod
    def of(cls, network: Network, beams: Beams) -> "_Amplitudes":
        return cls(abs(network.channels.conj() @ beams), lengths(network.felt(beams)))

    @property
    def signal(self) -> Users:
        """The least that errors leave of each user's own beam."""
        return jnp.diagonal(self.centre - self.error, axis1=1, axis2=2)


def first_point(network: Network) -> Point:
    target = jnp.where(network.active, 1 / network.inverse_target, 0)
    beams, level = _with_powers(network, _filters(network, target), target)
    multipliers, interference_slacks, level, homotopy = _inside(network, beams, level, target)
    rows = concatenate([multipliers, level - network.used(beams, beams)], -1)
    return central_point(network, beams, interference_slacks, rows, level, homotopy, _FIRST_GAP, jnp.ones_like(rows))


def central_point(
    network: Network,
    beams: Beams,
    interference_slacks: PerLink,
    rows: Rows,
    level: Float[Array, ""],
    homotopy: Float[Array, ""],
    gap: Float[Array, ""] | float,
    weights: Rows,
) -> Point:
    """With the blocks themselves as slacks, and duals that share `gap` among the rows and their blocks by `weights`."""
    basis, side = follow(network, beams), min(network.layout.users, network.layout.span) + 1
    unit = jnp.broadcast_to(np.eye(side, dtype=complex), (*interference_slacks.shape, side, side))
    frames = to_frames(network, basis, unit)
    seen, multipliers = frames.see(beams), rows[:, : network.layout.links]
    slack = frames.linear(multipliers, interference_slacks) + (seen * network.signs(homotopy)[:, :, None]) @ mH(seen)
    links, each = network.layout.links, jnp.ones(network.stations)
    product = weights * gap / (weights.sum() + side * weights[:, :links].sum())
    metric, scalars = mH(dense.inverse_lower(dense.cholesky(slack))), (level * each, each / level, homotopy * each)
    dual_root = unit * jnp.sqrt(product[:, :links, None, None])
    return Point(beams, interference_slacks, *scalars, rows, product / rows, basis, metric, dual_root)


def _filters(network: Network, target: Users) -> Beams:
    """A few rounds of ``price = target / h^H (I + sum of the others' price (h h^H + B B^H / span))^-1 h``."""
    users, span, channels = network.layout.users, network.layout.span, network.channels
    spread, wanted = network.spread(), network.pick(channels[:, :users].mT)
    moments = network.on_supports(channels[..., :, None] * channels[..., None, :].conj() + spread / span)
    unit = np.eye(network.layout.support)
    strength, variance = squared(channels).sum(-1), network.mean_square_radius()

    def on_links(prices: Users) -> PerLink:
        if network.layout.coupled:
            ceilings = ceiling_price(prices.sum(), strength.sum(0), variance.sum(0))
            return jnp.where(np.arange(len(ceilings)) < network.layout.all_users, network.on_links(prices), ceilings)
        return concatenate([prices, ceiling_price(prices.sum(), strength, variance)[:, users:]], 1)

    def uplink(_: Array, carry: tuple[Users, Array]) -> tuple[Users, Array]:
        weights = ~network.own * on_links(carry[0])[..., None]
        filters = _solve(network, jnp.einsum("clk,cklab->ckab", weights + 0j, moments) + unit, wanted)
        return target / ((wanted.conj() * filters).real.sum(-1) + TINY), filters

    filters = repeat(_UPLINK_ROUNDS, uplink, (target / (squared(wanted).sum(-1) + TINY), wanted))[1]
    safest = wanted
    if not network.layout.spherical:
        own = network.pick_rows(network.pick_rows(spread[:, :users]).mT).mT
        safest = _solve(network, own + 1e-30 * unit, wanted)
    filters, safest = network.place(filters), network.place(safest)

    def room(beams: Beams) -> Users:
        amplitudes = _Amplitudes.of(network, beams)
        return amplitudes.signal / jnp.diagonal(amplitudes.centre, axis1=1, axis2=2)

    filters = jnp.where((room(filters) > _LEAST_ROOM * room(safest))[:, None], filters, safest)
    return jnp.where(network.active[:, None], filters / lengths(filters)[:, None], 0)


def _solve(network: Network, matrices: Complex[Array, "bs own support support"], right: Array) -> Array:
    matrices = network.padded(matrices)
    lower = dense.cholesky(matrices * (1 + _RIDGE * right.shape[-1] * np.eye(right.shape[-1])))
    return dense.solve_lower(lower, dense.solve_lower(lower, right[..., None]), adjoint_of=True)[..., 0]


def _with_powers(network: Network, filters: Beams, target: Users) -> tuple[Beams, Float[Array, ""]]:
    """Beams of total power 1 and the noise level that suits them, by a few rounds of power control."""
    amplitudes = _Amplitudes.of(network, filters)
    gains = ~network.own * (amplitudes.centre**2 + amplitudes.error**2)
    powers = alone = target / jnp.where(network.active, amplitudes.signal**2, 1)
    for _ in range(_DOWNLINK_ROUNDS):
        caused = (gains * powers[:, None]).sum(-1)
        powers = alone * (1 + caused[:, : network.layout.users] + network.heard(caused))
    level, least = 1 / powers.sum(), _LEAST_POWER * network.active / network.active.sum()
    powers = jnp.maximum(powers * level, least)
    beams = filters * jnp.sqrt(powers / powers.sum())[:, None]
    return beams, jnp.maximum(level / powers.sum(), _ROOM * network.used(beams, beams).max(initial=0))


def _inside(network: Network, beams: Beams, level: Float[Array, ""], target: Users) -> tuple[Array, ...]:
    """Multipliers, interference slacks, level and homotopy for which every block is positive definite."""
    users, amplitudes = network.layout.users, _Amplitudes.of(network, beams)
    felt = network.felt(beams) * ~network.own[:, None]
    by_errors = jnp.sqrt(top_eigenpair(batch_last(mH(felt) @ felt))[0])
    worst = jnp.sqrt((amplitudes.centre**2 * ~network.own).sum(-1)) + by_errors
    if network.layout.coupled:
        at_ceilings = (worst[:, network.layout.all_users :] ** 2).sum(0).max(initial=0)
        level = jnp.maximum(level, _ROOM * _LEAKAGE_ROOM * at_ceilings)
        # An absent user's links carry nothing, and share the room that its offset gives them.
        leakage = _LEAKAGE_ROOM * worst**2 + _NOISE_SHARE * level / network.stations
        heard = level + network.heard(leakage)
    else:
        level = jnp.maximum(level, _LEAKAGE_ROOM * (worst[:, users:] ** 2).max(initial=0))
        leakage, heard = level * jnp.ones_like(worst), level * jnp.ones_like(target)
    signal, error_own, worst_own = (
        jnp.where(network.active, amplitudes.signal, 1),
        by_errors[:, :users],
        worst[:, :users],
    )
    homotopy = jnp.maximum((_ROOM * target * (heard + 2 * worst_own**2) / signal**2).max() - 1, 0)
    error = jnp.diagonal(amplitudes.error, axis1=1, axis2=2)
    own = (1 + homotopy) * network.inverse_target * error * signal + 2 * error_own * worst_own + _LEAST_OWN * heard
    foreign = leakage / 2 * jnp.clip(by_errors / (worst + TINY), _LEAST_FOREIGN, 1)
    return (
        concatenate([own, foreign[:, users:]], 1),
        network.interference_slacks(network.shared(leakage, level)),
        level,
        homotopy,
    )

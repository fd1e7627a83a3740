"""What each tolerance costs and buys, on the paper's robust coordinated design. Prints tables and writes a figure.

Errors are relative, and measured against the reference solver. SCS is added where it is installed.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from tolerance_report import Measures, draw_figure, print_table, print_tables

import jaxbf
from jaxbf import Status, validate
from jaxbf.study import Scenario

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "scripts"))
from benchmarks import _peer_solvers as peers  # noqa: E402

TOLERANCES = [float(f"1e-{digits}") for digits in range(1, 9)]
REFERENCE_TOL = 1e-10
# In units of a link's amplitude. The reference's rounding over this step leaves the differences good to about 1e-6.
STEP = 3e-5
TIMED_BATCH = 512
SCS_SECONDS = 2.0


class Slopes(NamedTuple):
    """Central differences of the reference's power along a random change of the channels."""

    amplitudes: Float[np.ndarray, "draw bs cell user 1"]
    direction: Complex[np.ndarray, "draw bs cell user antenna"]
    slope: Float[np.ndarray, " draw"]


def reference_slopes(problem: jaxbf.Problem, seed: int) -> Slopes:
    amplitudes = np.asarray(problem.error_radius)[..., None] / Scenario().error_radius
    direction = amplitudes * (np.random.default_rng(seed).normal(size=(*problem.channels.shape, 2)) @ [1, 1j])
    moved = problem.replace(channels=problem.channels + STEP * np.array([direction, -direction]))
    power = validate.reference_solve(moved, REFERENCE_TOL).power
    ahead, behind = np.where(np.isfinite(power), power, np.nan)
    return Slopes(amplitudes, direction, (ahead - behind) / (2 * STEP))


def gradient_errors(problem: jaxbf.Problem, slopes: Slopes, tol: float) -> Float[np.ndarray, " draw"]:
    """The slope's error over the gradient's length. In mean square over directions, that is the gradient's error."""

    def total_power(channels: Complex[jax.Array, "draw bs cell user antenna"]) -> tuple[jax.Array, jax.Array]:
        solution = jaxbf.solve(problem.replace(channels=channels), tol=tol)
        optimal = solution.status == Status.OPTIMAL
        return jnp.where(optimal, solution.power, 0).sum(), optimal

    gradient, optimal = map(np.asarray, jax.grad(total_power, has_aux=True)(jnp.asarray(problem.channels)))
    axes = (1, 2, 3, 4)
    length = np.sqrt((abs(gradient * slopes.amplitudes) ** 2).sum(axes))
    return abs((gradient * slopes.direction).real.sum(axes) - slopes.slope) / np.where(optimal, length, np.nan)


def accuracy(
    problem: jaxbf.Problem,
    reference: validate.ReferenceSolution,
    power: Float[np.ndarray, " draw"],
    beams: Complex[np.ndarray, "draw cell user antenna"],
    says_infeasible: Bool[np.ndarray, " draw"],
) -> Measures:
    """Any solver's answers to the first draws, beside the reference's."""
    count, has_beams = len(power), np.isfinite(power)
    status, optimum, best = reference.status[:count], reference.power[:count], reference.beamformers[:count]
    both = has_beams & (status == Status.OPTIMAL)
    # The relaxation names the best beams only where it has rank one, and then only up to a phase each.
    known = both & (reference.rank_one_gap[:count].max((1, 2)) < 1e-6)
    turn = np.exp(1j * np.angle((beams.conj() * best).sum(-1, keepdims=True)))
    distance, length = (np.linalg.norm(each[known], axis=-1) for each in (beams * turn - best, best))
    return {
        "power error": abs(power[both] / optimum[both] - 1),
        "beam error": np.linalg.norm(distance, axis=(1, 2)) / np.linalg.norm(length, axis=(1, 2)),
        "worst beam's error": (distance / length).max((1, 2)),
        "SINR shortfall": np.maximum(-validate.check_beams(problem[:count], beams).sinr_margin[has_beams], 0),
        "wrong verdicts": (has_beams & (status == Status.INFEASIBLE)) | (says_infeasible & (status == Status.OPTIMAL)),
    }


def measure_jaxbf(problem: jaxbf.Problem, reference: validate.ReferenceSolution, tol: float) -> Measures:
    parts, milliseconds = [], []
    for first in range(0, problem.batch_shape[0], TIMED_BATCH):
        batch, start = problem[first : first + TIMED_BATCH], time.process_time()
        parts.append(jax.block_until_ready(jaxbf.solve(batch, tol=tol)))
        milliseconds.append(1e3 * (time.process_time() - start) / batch.batch_shape[0])
    solution = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    first = solution[: len(reference.status)]
    measures = accuracy(problem, reference, first.power, first.beamformers, first.status == Status.INFEASIBLE)
    both = np.isfinite(first.power) & (reference.status == Status.OPTIMAL)
    gap = first.power[both] / first.lower_bound[both] - 1
    return measures | {
        "iterations": solution.iterations,
        "time (ms)": np.array(milliseconds),
        "decided": np.isin(solution.status, (Status.OPTIMAL, Status.INFEASIBLE)),
        "certified gap": gap,
        "errors over the gap": measures["power error"] > gap + reference.gap[both],
        "power": np.where(np.isfinite(solution.power) | (solution.status == Status.INFEASIBLE), solution.power, np.nan),
    }


def measure_scs(problem: jaxbf.Problem, reference: validate.ReferenceSolution, tol: float) -> Measures:
    results = [peers.solve_with("scs", member, tol, SCS_SECONDS) for member in problem]
    verdicts = np.array([result.verdict for result in results])
    power = np.where(verdicts == "optimal", [result.power for result in results], np.nan)
    beams = np.array([each.beamformers if each.verdict == "optimal" else np.zeros(problem.size) for each in results])
    return accuracy(problem, reference, power, beams, verdicts == "infeasible") | {
        "iterations": np.array([result.iterations for result in results]),
        "time (ms)": 1e3 * np.array([result.cpu_seconds for result in results]),
        "decided": np.isin(verdicts, ("optimal", "infeasible")),
    }


def averages(power: Float[np.ndarray, " draw"]) -> dict[str, tuple[float, float]]:
    """What a study reports, each with its relative standard error. Power is inf if infeasible, NaN if undecided."""
    served, feasible = power[np.isfinite(power)], np.isfinite(power[~np.isnan(power)])
    return {
        "mean power": (served.mean(), served.std(ddof=1) / served.mean() / served.size**0.5),
        "geometric mean power": (np.exp(np.log(served).mean()), np.log(served).std(ddof=1) / served.size**0.5),
        "feasibility rate": (feasible.mean(), feasible.std(ddof=1) / feasible.mean() / feasible.size**0.5),
    }


def floor(problem: jaxbf.Problem) -> dict[str, dict[str, str]]:
    """What is left when tol asks for more than rounding allows."""
    rows = {}
    for tol in (1e-9, 1e-10, 1e-11, 1e-12):
        solution = jax.device_get(jaxbf.solve(problem, tol, max_iterations=200))
        served = np.isfinite(solution.power)
        gap = solution.power[served] / solution.lower_bound[served] - 1
        rows[f"{tol:.0e}"] = {
            "decided in 200 iterations": f"{np.isin(solution.status, (Status.OPTIMAL, Status.INFEASIBLE)).mean():.1%}",
            "median gap": f"{np.median(gap):.1e}",
            "largest gap": f"{gap.max():.1e}",
            "pass the checker": f"{validate.check(problem, solution, tol).ok.mean():.1%}",
        }
    return rows


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--draws", type=int, default=2048, help="for iterations, time, the decided rate and the bias")
    add("--reference-draws", type=int, default=120, help="the first of them, for errors in power, beams and SINR")
    add("--gradient-draws", type=int, default=30, help="the first of them, for gradient errors; 0 for none")
    add("--scs-draws", type=int, default=20, help="the first of the reference's, for SCS; 0 for none")
    add("--target-db", type=float, default=9.0, help="the SINR target")
    add("--seed", type=int, default=0, help="of the draws")
    add("--figure", type=Path, default=ROOT / "docs" / "figures" / "tolerance.png", help="where to write it")
    args = parser.parse_args()
    if not (0 <= args.scs_draws <= args.reference_draws <= args.draws and 0 <= args.gradient_draws <= args.draws):
        parser.error("expected 0 <= --scs-draws <= --reference-draws <= --draws and 0 <= --gradient-draws <= --draws")
    if args.reference_draws < 2:
        parser.error(f"--reference-draws is {args.reference_draws}; expected 2 or more")
    return args


def main() -> int:
    args = parse()
    jax.config.update("jax_enable_x64", True)
    problem = Scenario().problem(args.draws, args.target_db, seed=args.seed)
    reference = validate.reference_solve(problem[: args.reference_draws], REFERENCE_TOL)
    slopes = reference_slopes(problem[: args.gradient_draws], args.seed) if args.gradient_draws else None
    # Both compile outside the timing. Newton's method finishes a few draws at the tightest tolerances.
    for method in ("splitting", "newton"):
        jaxbf.solve(problem[:1], tol=TOLERANCES[0], method=method)

    ours, scs = {}, {}
    for tol in TOLERANCES:
        print(f"tol {tol:.0e}", file=sys.stderr, flush=True)
        ours[tol] = measure_jaxbf(problem, reference, tol)
        if slopes is not None:
            ours[tol]["gradient error"] = gradient_errors(problem[: args.gradient_draws], slopes, tol)
        if args.scs_draws and "scs" in peers.installed():
            scs[tol] = measure_scs(problem[: args.scs_draws], reference, tol)

    # The reference solver is too slow for an average, so the tightest tolerance stands in, on the same draws.
    found = {tol: averages(measures["power"]) for tol, measures in ours.items()}
    best = found.pop(TOLERANCES[-1])
    bias = {name: {tol: each[name][0] / best[name][0] - 1 for tol, each in found.items()} for name in best}
    sampling_error = {name: error for name, (_, error) in best.items()}

    solved = reference.status == Status.OPTIMAL
    print(
        f"Robust coordinated design at {args.target_db:g} dB, seed {args.seed}, on {jax.devices()[0].device_kind}: "
        f"{args.draws:,} draws; errors on the first {args.reference_draws}, gradients on {args.gradient_draws}, SCS on "
        f"{args.scs_draws if scs else 0} with {SCS_SECONDS:g} s for each. The reference solved {solved.sum()}, with a "
        f"largest gap of {reference.gap[solved].max(initial=0):.1e}, and left "
        f"{(reference.status == Status.UNDECIDED).sum()} undecided. Times are processor time per draw, for jaxbf in "
        f"batches of {TIMED_BATCH}. Bias is against tol {TOLERANCES[-1]:.0e}."
    )
    solvers = {"jaxbf": ours} | ({"SCS": scs} if scs else {})
    print_tables(solvers, bias, sampling_error)
    print_table(f"jaxbf: the floor, on {TIMED_BATCH} draws", floor(problem[:TIMED_BATCH]))
    draw_figure(solvers, bias, sampling_error, args.figure)
    return int(any(each["errors over the gap"].any() or each["wrong verdicts"].any() for each in ours.values()))


if __name__ == "__main__":
    sys.exit(main())

"""Both methods over a grid of robust coordinated sizes at 9 dB, and which of them `auto` takes, on one core."""

from collections.abc import Sequence

import numpy as np

import jaxbf
from jaxbf.study import Scenario

from ._race import Entry, run_ours
from ._tools import DEFAULT, TARGET_DB, TIGHT, Size, figure, isolated, print_header, print_row, print_target, scaled

_SIZES = ((3, 2, 5), (3, 2, 8), (3, 3, 6), (7, 2, 8), (3, 4, 8), (1, 8, 8))
_METHODS = ("splitting", "newton")
# About what the slower method spends on one size and tolerance.
_SECONDS = 2
_PILOT_DRAWS, _MOST_DRAWS = 16, 1024
# `auto` keeps the splitting method near the paper's size, and timings waver.
_CLOSE = 1.25


def run(scale: float, *, sizes: Sequence[Size] | None = None) -> None:
    timing = [f"{method}: {column}" for column in ("ms a draw", "iterations", "decided") for method in _METHODS]
    print_header(("cells, users, antennas", "side", "tol", "draws", *timing, "auto takes", "over the faster"))
    losses = {}
    for size in sizes or _SIZES:
        chosen, measured = isolated(_one_size, size, scale)
        for tol, entries in measured.items():
            pair = list(entries.values())
            loss = losses[size, tol] = entries[chosen].each / min(entry.each for entry in pair)
            cells = [entry.time_text() for entry in pair] + [figure(entry.iterations) for entry in pair]
            cells += [f"{entry.decided:.1%}" for entry in pair]
            print_row((size, _side(size), f"{tol:.0e}", len(pair[0].power), *cells, chosen, f"{figure(loss)}x"))
    print("\nThe side is that of the splitting method's matrix: users * min(antennas, cells * users)^2.\n")
    (size, tol), loss = max(losses.items(), key=lambda item: item[1])
    text = f"{figure(loss)}x at most, at {size} and tol {tol:.0e}"
    print_target(f"`auto` takes at most {_CLOSE}x the time of the faster method", text, loss <= _CLOSE)


def _side(size: Size) -> int:
    cells, users, antennas = size
    return users * min(antennas, cells * users) ** 2


def _one_size(size: Size, scale: float) -> tuple[str, dict[float, dict[str, Entry]]]:
    pilot = Scenario(*size).problem(scaled(_PILOT_DRAWS, scale), TARGET_DB)
    tried = {method: run_ours(pilot, method=method) for method in _METHODS}
    # `auto` shows itself by its count of iterations.
    iterations = np.asarray(jaxbf.solve(pilot, TIGHT).iterations).mean()
    chosen = min(tried, key=lambda method: abs(tried[method].iterations - iterations))
    affordable = _SECONDS / max(entry.each for entry in tried.values())
    problem = Scenario(*size).problem(scaled(int(np.clip(affordable, 2 * _PILOT_DRAWS, _MOST_DRAWS)), scale), TARGET_DB)
    return chosen, {tol: {name: run_ours(problem, tol, method=name) for name in _METHODS} for tol in (DEFAULT, TIGHT)}

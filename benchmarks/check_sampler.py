"""Measure the false alarms and the power of `check_sampler`.

Run as ``python -m benchmarks.check_sampler``. A seed fixes the table.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_exchange.diagnostics.check import check_sampler


class Case(NamedTuple):
    """The arguments of one check."""

    log_density: Callable[..., float]
    sampler: Callable[..., Any]
    params_a: float
    params_b: float
    transition: Callable[..., Any] | None = None


def normal(x: float, sd: float) -> float:
    return -0.5 * (x / sd) ** 2


def draw_normal(rng: np.random.Generator, sd: float) -> float:
    return sd * rng.standard_normal()


def metropolis(rng: np.random.Generator, x: float, sd: float, power: float = 1.0) -> float:
    """Make a random walk move that leaves ``f**power`` invariant."""
    new = x + 2 * sd * rng.standard_normal()
    return new if -rng.standard_exponential() < power * (normal(new, sd) - normal(x, sd)) else x


def rotate(rng: np.random.Generator, x: int, tilt: float) -> int:
    """Go round three states in one direction, which is invariant but not reversible."""
    return (x + 1) % 3 if rng.random() < np.exp(-tilt * x) else x


def draw_three(rng: np.random.Generator, tilt: float) -> int:
    u = rng.random() * (1 + np.exp(tilt) + np.exp(2 * tilt))
    return int(u > 1) + int(u > 1 + np.exp(tilt))


def linear(x: float, slope: float) -> float:
    return slope * x


@functools.cache
def edge_sum_table(coupling: float) -> tuple[np.ndarray, np.ndarray]:
    """Enumerate a 4 x 4 Ising lattice, for the values and distribution function of its edge sum."""
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    sums = (spins[:, 1:] * spins[:, :-1]).sum((1, 2))
    sums += (spins[:, :, 1:] * spins[:, :, :-1]).sum((1, 2))
    values, counts = np.unique(sums, return_counts=True)
    masses = np.cumsum(counts * np.exp(coupling * values))
    return values, masses / masses[-1]


def draw_edge_sum(rng: np.random.Generator, coupling: float) -> float:
    values, cdf = edge_sum_table(coupling)
    return float(values[cdf.searchsorted(rng.random())])


RIGHT = {
    "Normal, sd 1 and 2": Case(normal, draw_normal, 1.0, 2.0),
    "Normal, sd 1 and 100": Case(normal, draw_normal, 1.0, 100.0),
    "Normal, sd 1 and 3, Metropolis": Case(normal, draw_normal, 1.0, 3.0, metropolis),
    "Ising 4 x 4, J 0.2 and 0.3": Case(linear, draw_edge_sum, 0.2, 0.3),
    "three states, fresh draws as moves": Case(
        linear, draw_three, 0.0, 2.0, lambda rng, x, tilt: draw_three(rng, tilt)
    ),
    "rare events, log odds -7 and -4": Case(
        linear, lambda rng, odds: float(rng.logistic() < odds), -7.0, -4.0
    ),
}
WRONG = {
    "variance for sd, sd 1 and 2": Case(normal, lambda rng, sd: draw_normal(rng, sd**2), 1.0, 2.0),
    "variance for sd, sd 1 and 1.5": Case(
        normal, lambda rng, sd: draw_normal(rng, sd**2), 1.0, 1.5
    ),
    "sd 10% too large": Case(normal, lambda rng, sd: draw_normal(rng, 1.1 * sd), 1.0, 2.0),
    "edges twice in the density": Case(lambda x, j: 2 * j * x, draw_edge_sum, 0.2, 0.3),
    "edges twice in the sampler": Case(linear, lambda rng, j: draw_edge_sum(rng, 2 * j), 0.2, 0.3),
    "parameter ignored": Case(normal, lambda rng, sd: draw_normal(rng, 1.0), 1.0, 2.0),
    "Metropolis on f squared": Case(
        normal, draw_normal, 1.0, 3.0, functools.partial(metropolis, power=2.0)
    ),
    "Metropolis on f to the 1.25": Case(
        normal, draw_normal, 1.0, 3.0, functools.partial(metropolis, power=1.25)
    ),
    "invariant but not reversible": Case(linear, draw_three, 0.0, 2.0, rotate),
}


def report(title: str, cases: dict[str, Case], runs: int, draws: int | None) -> None:
    rng = np.random.default_rng(2006)
    print(f"\n| {title} | runs | mismatch found | inconclusive | mean draws |")
    print("|---|---|---|---|---|")
    for name, case in cases.items():
        checks = [
            check_sampler(*case[:4], transition=case.transition, rng=rng, draws=draws)
            for _ in range(runs)
        ]
        found = sum(bool(check.problems) for check in checks)
        unsure = sum(not check.conclusive for check in checks)
        made = np.mean([check.draws for check in checks])
        print(f"| {name} | {runs} | {found} | {unsure} | {made:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="checks of each right case")
    parser.add_argument("--power-runs", type=int, default=20, help="checks of each wrong case")
    parser.add_argument("--draws", type=int, help="fix the number of draws in each check")
    arguments = parser.parse_args()
    report("wrong callables", WRONG, arguments.power_runs, arguments.draws)
    report("right callables", RIGHT, arguments.runs, arguments.draws)


if __name__ == "__main__":
    main()

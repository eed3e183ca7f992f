"""An unbiased estimate of P(Z > δ) for n optimal draws, by multilevel splitting of the upper tail.

A population of samples climbs a *ladder* of rising levels, of which δ is the last. At each level,
the samples whose Z is above it survive, and copies of them replace the others. Metropolis moves
then make the copies differ. The product of the surviving shares estimates the probability. This is
subset simulation (Au and Beck 2001), which `splitting.py` runs on the lower tail.

A pilot climb fixes the ladder beforehand. Each share then belongs to a fixed event, so the product
is unbiased for any size of population, however many samples tie and however slowly the moves mix.
Levels that adapt to the population need more care with ties (Bréhier, Gazeau, Goudenège, Lelièvre
and Rousset, arXiv:1505.02674; Walter, arXiv:1507.00919).

A move draws a block of points anew, so it needs only exact draws, and suits every kind of basis.
The compiled screen's Cholesky test decides it, for both ends of the spectrum and every direction.
One matrix product and one test for a whole block replace the updates of two inverses that
`splitting.py` makes for each point.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .._spaces.basis import Basis
from .._spaces.compiled import SCREEN_ROUNDING, exchanged_grams, z_reaches
from .splitting import z_of_grams

LEAST_PROBABILITY = 1e-30  # the pilot gives up below this
_LEAST_POPULATION = 64
_MAX_ENTRIES = 64_000_000  # in a population's points and Gram matrices, which is 0.5 GB
MAX_SAMPLE_ENTRIES = _MAX_ENTRIES // _LEAST_POPULATION
_CACHED_ENTRIES = 2**16  # basis values that are formed together
_PILOT_SIZE = 200
_PATIENCE = 20  # rounds of moves in which all of the pilot's Z tie, before it gives up
# These affect only the cost and the variance. They were tuned on Legendre polynomials with m = 6
# and m = 41 at probabilities near 1e-9, where a replicate's standard deviation is 0.4 of its mean.
_SURVIVING_SHARE = 0.5
_MOVES = 3  # of each sample, at each level
_BLOCK_SHARE = 0.35  # see `_block_size`
_BLOCK_DEPTH = 5.0
_SAMPLES_PER_VARIANCE = 20  # see `_population_size`
_SAMPLES_PER_DIRECTION = 4


class Rung(NamedTuple):
    """A level of Z, and the size of the moves that are made above it."""

    level: float
    block_size: int  # the points that a move draws anew


class Ladder(NamedTuple):
    """The levels below δ, and the size of the population that climbs them."""

    rungs: tuple[Rung, ...]
    top: float  # δ, raised so that a Z which equals it up to rounding is not above it
    size: int


def sample_entries(basis: Basis, n: int) -> int:
    """Count the numbers that a population holds for each sample."""
    return n * len(basis.inputs) + basis.dim**2


def climb(basis: Basis, n: int, ladder: Ladder, rng: np.random.Generator) -> float:
    """Return one unbiased estimate of the probability that Z is above the top of the ladder."""
    population = _TailPopulation(basis, n, ladder.size, rng)
    probability = 1.0
    for rung in ladder.rungs:
        survives = z_reaches(population.grams, rung.level)
        if not survives.any():
            return 0.0
        probability *= float(survives.mean())
        population.select(survives)
        population.mix(rung)
    return probability * float(z_reaches(population.grams, ladder.top).mean())


@functools.lru_cache(maxsize=32)
def pilot_ladder(basis: Basis, n: int, delta: float) -> Ladder | None:
    """Choose levels that each leave about half of the samples. Return None if δ is out of reach.

    The pilot has a seed of its own, so every worker of a study finds the same ladder.
    """
    largest_size = _MAX_ENTRIES // sample_entries(basis, n)
    rng = np.random.default_rng(0x9E3779B97F4A7C15)
    population = _TailPopulation(basis, n, min(_PILOT_SIZE, largest_size), rng)
    top = delta + SCREEN_ROUNDING
    rungs: list[Rung] = []
    shares: list[float] = []
    stalled_rounds = 0
    while stalled_rounds < _PATIENCE and math.prod(shares) > LEAST_PROBABILITY:
        z = z_of_grams(population.grams)
        level = _next_level(z, top)
        if level is None:
            stalled_rounds += 1
            population.mix(rungs[-1] if rungs else Rung(-math.inf, n))
            continue
        stalled_rounds = 0
        shares.append(float(np.mean(z > level)))
        if level == top:
            size = min(_population_size(shares, basis.dim), largest_size)
            return Ladder(tuple(rungs), top, size)
        rungs.append(Rung(level, _block_size(n, math.prod(shares))))
        population.select(z > level)
        population.mix(rungs[-1])
    return None


def _block_size(n: int, probability: float) -> int:
    """Return the points in a move, for samples above a level that has this probability.

    Drawing a share s of the points anew takes away about that share of Z's excess over a typical Z.
    A sample has a share of about 1 / -log(probability) to spare before it falls below the level.
    """
    return math.ceil(n * _BLOCK_SHARE / (_BLOCK_DEPTH - math.log(probability)))


def _next_level(z: Floats, top: float) -> float | None:
    """Return the level, at most `top`, that leaves nearest the wanted share. None if all Z tie.

    A level lies just above some Z, so that rounding cannot part the samples which tie there.
    """
    if np.mean(z > top) >= _SURVIVING_SHARE:
        return top
    levels = np.minimum(z + SCREEN_ROUNDING, top)
    shares = np.mean(z > levels[:, None], axis=1)
    usable = np.flatnonzero(shares)
    if not len(usable):
        return None
    distances = np.abs(np.log(shares[usable] / _SURVIVING_SHARE))
    return float(levels[usable[distances.argmin()]])


def _population_size(shares: list[float], m: int) -> int:
    """Return a size that gives an estimate about the same relative variance at any depth.

    Z can grow in about m separate directions, and each of them needs samples of its own.
    """
    variance_of_one = sum((1 - share) / share for share in shares)  # if the moves mixed perfectly
    size = round(_SAMPLES_PER_VARIANCE * variance_of_one) + _SAMPLES_PER_DIRECTION * m
    return max(size, _PILOT_SIZE)


class _TailPopulation:
    """Samples of n optimal draws, held as their points and their Gram matrices."""

    def __init__(self, basis: Basis, n: int, size: int, rng: np.random.Generator) -> None:
        self._basis = basis
        self._rng = rng
        self._points = np.empty((size, n, len(basis.inputs)))
        self.grams = np.empty((size, basis.dim, basis.dim))
        for group in self._groups(n):
            points = self._draw(group, n)
            rows = basis.rows(points.reshape(-1, len(basis.inputs))).reshape(-1, n, basis.dim)
            self._points[group] = points
            self.grams[group] = rows.transpose(0, 2, 1) @ rows / n

    def select(self, survives: NDArray[np.bool_]) -> None:
        """Replace the other samples by copies of the survivors, as evenly as can be."""
        replaced = np.flatnonzero(~survives)
        parents = np.resize(self._rng.permutation(np.flatnonzero(survives)), len(replaced))
        self._points[replaced] = self._points[parents]
        self.grams[replaced] = self.grams[parents]

    def mix(self, rung: Rung) -> None:
        """Move every sample a few times, which preserves the distribution above the level."""
        for _ in range(_MOVES):
            self._move(rung.level, rung.block_size)

    def _move(self, level: float, block_size: int) -> None:
        """Draw a random block of each sample anew, and keep it where Z stays above `level`."""
        size, n, d = self._points.shape
        # Copies must not all lose the same points, or they would rise and fall together.
        starts = self._rng.integers(n, size=(size, 1))
        blocks = (starts + np.arange(block_size)) % n + n * np.arange(size)[:, None]
        all_points = self._points.reshape(-1, d)
        for group in self._groups(2 * block_size):
            new_points = self._draw(group, block_size)
            old_points = all_points.take(blocks[group], axis=0)
            both = np.concatenate([new_points, old_points], axis=1)
            values = np.ascontiguousarray(self._basis.values(both.reshape(-1, d)).T)
            new_grams = exchanged_grams(self.grams[group], values, n)
            kept = np.flatnonzero(z_reaches(new_grams, level))
            all_points[blocks[group.start + kept]] = new_points[kept]
            self.grams[group.start + kept] = new_grams[kept]

    def _groups(self, n_points: int) -> list[slice]:
        """Divide the samples so that a group's basis values at `n_points` points fit the cache."""
        size, m, _ = self.grams.shape
        step = max(_CACHED_ENTRIES // (m * max(n_points, m)), 1)
        return [slice(start, min(start + step, size)) for start in range(0, size, step)]

    def _draw(self, group: slice, n_points: int) -> Floats:
        count = group.stop - group.start
        return self._basis.draw_optimal(count * n_points, self._rng).reshape(count, n_points, -1)

"""All outputs of a function, from runs that arrive in any number and order."""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, Ints
from .._inputs import Inputs
from .._spaces import ProductBasis
from ._choice import best_rows
from ._decay import SIZE
from ._expert import Expert
from ._outputs import component_loadings, outputs_apart

_STANDING_OUT = 2.0  # times the variance that least squares would give a coefficient
_STAGE = 1.35  # the most by which the runs grow from one fit to the next
_RETHINK = 1.08  # the growth after which the prior is fitted again
_LARGE, _LEAP = 700, 8  # past this many runs, stages are this many times apart
_LATEST = 0.25  # the share of the runs whose predictions show how good the fit is now
_POOL = 1000  # candidates for a batch
_OPTIMAL = 0.2  # their share from the optimal measure; more lead too far into Gaussian tails


class Model:
    """It meets the runs in stages, and is tested on each before it is fitted to it.

    That gives a table of old runs the same honest error as runs that it chose itself.
    """

    def __init__(self, inputs: Inputs, rng: np.random.Generator) -> None:
        self._inputs, self._rng = inputs, rng
        top = 100 if len(inputs) <= 2 else 30
        self.caps = [max(each.usable_degree(top), 0) for each in inputs.measures]
        self._is_apart = np.ones(1, bool)  # for each output, whether it has a model of its own
        self._forget_runs()

    def _forget_runs(self) -> None:
        self._experts = [Expert(self._inputs, self.caps)] if any(self.caps) else []
        self.points, self._values = np.empty((0, len(self._inputs))), np.empty((0, 1))
        self._loadings: list[Floats] = []  # for each expert, from its columns to the outputs
        self._rethought, self.size = 0, SIZE
        self._witnessed: list[Floats] = []  # of each stage: its values, and their predictions

    def copy(self) -> "Model":
        """It shares the inputs, the generator, and the posteriors, which are never changed."""
        shared = [
            self._inputs,
            self._rng,
            *(part for each in self._experts for part in each.posteriors),
        ]
        return copy.deepcopy(self, {id(each): each for each in shared})

    def add(self, points: Floats, values: Floats) -> None:
        """(n, k) values. A gap costs the other outputs their row only if they share a model."""
        if not len(self.points):
            self._is_apart, self._values = np.zeros(values.shape[1], bool), values[:0]
        every = np.vstack([self._values, values])
        is_apart = self._is_apart | outputs_apart(every)
        if (is_apart != self._is_apart).any() or not len(self.points):  # each model starts afresh
            points, values = np.vstack([self.points, points]), every
            self._forget_runs()
            self._is_apart, self._values = is_apart, values[:0]
        # A point's repeats stay together, or they would vouch for it.
        group = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(self._rng.permutation(len(points))[group], kind="stable")
        points, values, group = points[order], values[order], group[order]
        before, done = len(self.points), 0
        for size in self._stages(before, before + len(points)):
            stop = int(np.flatnonzero(group == group[size - before - 1])[-1]) + 1
            if stop > done:
                self._advance(points[done:stop], values[done:stop])
            done = max(done, stop)

    def ranking(self) -> tuple[Ints, int]:
        """The indices, by their expected share of the variance; and how many stand out.

        Least squares on the runs so far would add more error than the others have to give.
        """
        if not self._active():  # no output has varied yet
            return (
                self._experts[0].decay.basis.indices if self._experts else self.expansion()[0]
            ), 1
        indices, _, shares = self.expansion()
        unexplained = np.square(self.errors / self._unit).min()
        count = np.count_nonzero(shares * len(self.points) > _STANDING_OUT * unexplained)
        return indices[np.argsort(-shares, kind="stable")], int(count)

    def expansion(self) -> tuple[Ints, Floats, Floats]:
        """The indices, their (m, k) coefficients, and each one's expected share of the variance."""
        zero = np.zeros((1, len(self._inputs)), np.int64)
        experts = self._active()
        stacked = np.vstack([zero, *(expert.decay.basis.indices for expert, _ in experts)])
        indices, places = np.unique(stacked, axis=0, return_inverse=True)
        coefficients, doubt, start = (
            np.zeros((len(indices), len(self._mean))),
            np.zeros(len(indices)),
            1,
        )
        for expert, loading in experts:
            rows = places.ravel()[start : start + expert.decay.basis.dim]
            coefficients[rows] += expert.estimate.coefficients @ loading
            doubt[rows] += expert.decay.posterior.variances * np.square(loading).sum()
            start += len(rows)
        shares = np.square(coefficients).sum(axis=1) + doubt
        coefficients *= self._unit
        coefficients[0] += self._mean
        return indices, coefficients, shares

    @property
    def errors(self) -> Floats:
        """The expected RMS error of each output."""
        squares = np.zeros(len(self._mean))
        for expert, loading in self._active():
            squares += expert.estimate.expected_square * np.square(loading).sum(axis=0)
        return np.where(self._is_known, self._unit * np.sqrt(squares), np.inf)

    def coefficient_errors(self, indices: Ints) -> Floats:
        """The (m, k) standard errors of these terms of the expansion."""
        places = {bytes(index): place for place, index in enumerate(indices)}
        variances = np.zeros((len(indices) + 1, len(self._mean)))  # the last, for all other terms
        for expert, loading in self._active():
            rows = [places.get(bytes(index), -1) for index in expert.decay.basis.indices]
            variances[rows] += np.outer(expert.variances, np.square(loading).sum(axis=0))
        return np.where(self._is_known, self._unit * np.sqrt(variances[:-1].clip(0)), np.nan)

    @property
    def held_back(self) -> Floats | None:
        """The latest runs' (n, 2, k) values, and their predictions before they were fitted."""
        latest = max(math.ceil(_LATEST * len(self.points)), 8)
        return np.concatenate(self._witnessed)[-latest:] if self._witnessed else None

    @property
    def errors_at_runs(self) -> Floats:
        """The RMS error of each output in `held_back`; infinite where that has none."""
        pairs = np.empty((0, 2, len(self._mean))) if self.held_back is None else self.held_back
        squares = np.square(np.ma.masked_invalid(pairs[:, 0] - pairs[:, 1]))
        return np.sqrt(np.ma.filled(squares.mean(axis=0), np.inf))

    def candidates(self, count: int) -> Floats:
        """From the optimal measure of the leading functions, and from the inputs' own law."""
        size, drawn = max(_POOL, 3 * count), []
        for expert in self._experts:
            decay = expert.decay
            leading = np.argsort(-decay.posterior.sizes)[: len(self.points) + count]
            basis = ProductBasis(self._inputs, decay.basis.indices[leading])
            drawn.append(basis.draw_optimal(int(_OPTIMAL * size) // len(self._experts), self._rng))
        return np.vstack([*drawn, self._inputs.draw(size - int(_OPTIMAL * size), self._rng)])

    def best_of(self, candidates: Floats, pending: Floats, count: int) -> Floats:
        weighted = [
            (float(np.square(loading).sum()), expert.decay) for expert, loading in self._active()
        ]
        models = weighted or [(1.0, expert.decay) for expert in self._experts[:1]]
        if not models:
            return candidates[:count]
        pool = np.vstack([pending, candidates])
        return pool[best_rows(models, pool, len(pending), count)]

    def _active(self) -> list[tuple[Expert, Floats]]:
        return [
            (e, loading)
            for e, loading in zip(self._experts, self._loadings, strict=False)
            if loading.size
        ]

    def _stages(self, before: int, total: int) -> list[int]:
        sizes, least = [total], max(before * 1.1, min(2 * len(self._inputs) + 2, total / 3), 4)
        while True:
            size = (
                max(sizes[0] / _LEAP, _LARGE)
                if sizes[0] > _STAGE * _LARGE * 1.5
                else sizes[0] / _STAGE
            )
            if size < least:
                return sizes
            sizes.insert(0, int(size))

    def _advance(self, points: Floats, values: Floats) -> None:
        if len(self.points):
            is_new = ~np.isin(_codes(points), _codes(self.points))
            self._witness(points[is_new], values[is_new])
        self.points, self._values = (
            np.vstack([self.points, points]),
            np.vstack([self._values, values]),
        )
        n = len(self.points)
        is_thorough = n >= _RETHINK * self._rethought
        self._rethought = n if is_thorough else self._rethought
        standard = self._standardise()
        self._experts += [
            Expert(self._inputs, self.caps)
            for _ in self._loadings[len(self._experts) :]
            if any(self.caps)
        ]
        size = max(self.size, min(3 * n, 3000) if n <= 2 * _LARGE else 0, 3 * len(self._inputs))
        for expert, loading in self._active():
            rows, columns = _columns(standard, loading)
            is_one_output = self._is_apart[loading.any(axis=0)].all()
            origin = -(loading @ (self._mean / self._unit))[0] if is_one_output else math.nan
            expert.fit(self.points[rows], columns, origin, is_thorough=is_thorough, size=size)

    def _witness(self, points: Floats, values: Floats) -> None:
        standard, predicted = (values - self._mean) / self._unit, np.zeros(values.shape)
        for expert, loading in self._active():
            rows, columns = _columns(standard, loading)
            part = np.where(loading.any(axis=0), np.nan, np.zeros(values.shape))
            if len(columns):
                seen = expert.witness(points[rows], columns)
                part[np.flatnonzero(rows)[: len(seen)]] = seen @ loading
            predicted += part
        pairs = np.stack([values, self._mean + self._unit * predicted], axis=1)
        self._witnessed.append(pairs[~np.isnan(predicted).all(axis=1)])

    def _standardise(self) -> Floats:
        present = np.ma.masked_invalid(self._values)
        is_shared = ~self._is_apart
        present[np.outer(np.isnan(self._values[:, is_shared]).any(axis=1), is_shared)] = (
            np.ma.masked
        )
        self._is_known = present.count(axis=0) > 2
        self._mean, deviation = present.mean(axis=0).filled(0), present.std(axis=0).filled(0)
        varies = deviation > 1e-14 * np.abs(self._mean)
        self._unit = np.where(varies, deviation, np.maximum(1e-16 * np.abs(self._mean), 1e-150))
        standard = (self._values - self._mean) / self._unit * varies
        self._loadings = [
            np.eye(1, len(varies), int(j))[: int(varies[j])] for j in np.flatnonzero(self._is_apart)
        ]
        self._loadings += component_loadings(standard, is_shared)
        return standard


def _columns(standard: Floats, loading: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """The rows in which an expert has all its outputs, and its columns there."""
    used = np.flatnonzero(loading.any(axis=0))
    rows = ~np.asarray(np.isnan(standard[:, used]).any(axis=1))
    return rows, standard[np.ix_(rows, used)] @ loading[:, used].T / np.square(loading).sum(axis=1)


def _codes(points: Floats) -> NDArray[np.void]:
    return np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}").ravel()

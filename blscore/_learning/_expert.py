"""The model of a few columns of values: three opinions, weighed by how they predicted new runs."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._arguments import Floats
from .._inputs import Inputs
from .._spaces import ProductBasis
from ._decay import MOST_COLUMNS, Decay
from ._logarithm import Logarithm
from ._posterior import Posterior
from ._smooth import MOST_ROWS, Smooth

_STEPS = 30  # of the optimiser in each stage, which goes on from where the last one stopped
_MEMORY = 0.5  # the weight left to earlier tests, once the runs have grown by a quarter
_MOST_SURPRISE = 30.0
_MOST_WITNESSES = 500  # of the new runs in one stage
_SPARE_RUNS = 6  # beyond the terms of a polynomial, to show that it fits exactly
_HOPE, _HOPE_RUNS = 2.0, 2  # true over expected squared error before any test, and its weight
_HOPELESS, _LONG_ENOUGH = 6.0, 25  # an opinion that much worse, over that many runs, is dropped
_POOR = 0.01  # an expected squared error at which the prior may be caught in a wrong pattern
_LEAP = 25.0  # a change in the expected squared error that makes earlier tests out of date
_DECAY, _SMOOTH, _LOG = range(3)


class Estimate(NamedTuple):
    coefficients: Floats
    expected_square: float  # of the error at a new run


class Expert:
    """Its columns have mean 0 and variance 1."""

    def __init__(self, inputs: Inputs, caps: list[int]) -> None:
        self.decay = Decay(inputs, caps)
        self._smooth, self._logarithm = Smooth(inputs), Logarithm(inputs, caps)
        self._is_heard = np.array([True, False, False])
        self._by_smooth: Floats | None = None
        self._exact: Floats | None = None
        self._estimate: Estimate | None = None
        self._products = np.zeros((3, 3))  # of the opinions' misses, each over the expected one
        self._count, self._missed, self._n = 0.0, 0.0, 0
        self._dropped_at = np.zeros(3)
        self._inputs, self._caps = inputs, caps
        self._restarted_at, self._has_leapt = 0, False

    @property
    def estimate(self) -> Estimate:
        """The error is what the posterior expects, times how far new runs have exceeded that."""
        if self._exact is not None:
            return Estimate(self._exact, 1e-27)
        if self._estimate is None:
            shares, own = self._shares(), self.decay.posterior.coefficients
            opinions, left_out = (
                [own, own if self._by_smooth is None else self._by_smooth, own],
                0.0,
            )
            if shares[_LOG]:
                opinions[_LOG], left_out = self._logarithm.expansion(self.decay)
            ratio = (shares @ self._products @ shares + _HOPE * _HOPE_RUNS * self._gain(shares)) / (
                self._count + _HOPE_RUNS
            )
            square = ratio * self.decay.expected_square + shares[_LOG] ** 2 * left_out
            self._estimate = Estimate(np.tensordot(shares, opinions, 1), float(square))
        return self._estimate

    @property
    def posteriors(self) -> list[Posterior]:
        return [self.decay.posterior, self._logarithm.decay.posterior]

    @property
    def variances(self) -> Floats:
        """Of the coefficients, scaled as the error is."""
        scale = self.estimate.expected_square / self.decay.expected_square
        return scale * self.decay.posterior.variances

    def witness(self, points: Floats, values: Floats) -> Floats:
        """Note how the present fit predicts runs that it has not seen; return its first
        predictions.
        """
        points, values = points[:_MOST_WITNESSES], values[:_MOST_WITNESSES, :MOST_COLUMNS]
        predicted, variance = self.decay.predict(points)
        opinions = [predicted[:, :MOST_COLUMNS]] * 3
        if self._by_smooth is not None:
            opinions[_SMOOTH] = self.decay.basis.combine(points, self._by_smooth[:, :MOST_COLUMNS])
        if self._is_heard[_LOG]:
            opinions[_LOG] = self._logarithm(points)
        mixed = predicted.copy()
        mixed[:, :MOST_COLUMNS] = np.tensordot(self._shares(), opinions, 1)
        ratios = ((values - np.array(opinions)) / np.sqrt(variance)[:, None]).reshape(3, -1)
        missed = float(np.square(ratios[_DECAY]).mean())
        # A great surprise changes the next fit, so it says little of how hopeful that one is.
        ratios *= min(1, math.sqrt(_MOST_SURPRISE / max(missed, 1e-300)))
        fading = _MEMORY ** (math.log1p(len(points) / self._n) / math.log(1.25))
        self._products = fading * self._products + ratios @ ratios.T / values.shape[1]
        self._count = fading * self._count + len(points)
        self._missed = min(missed * self.decay.expected_square, 1.0)
        return mixed

    def fit(
        self, points: Floats, values: Floats, origin: float, *, is_thorough: bool, size: int
    ) -> None:
        """`origin` is where the output's zero lies among the values; NaN if it has none."""
        self._n, self._estimate = len(points), None
        steps = (_STEPS if self._n <= 700 else _STEPS // 2) * is_thorough
        self._fit_decay(points, values, steps, size)
        self._exact, self._by_smooth = self._exact_fit(points, values), None
        self._choose_opinions(suits_logarithm=Logarithm.suits(values, origin))
        if self._is_heard[_SMOOTH]:
            self._smooth.fit(points, values, steps)
            self._by_smooth = self._smooth.coefficients(self.decay.basis.indices)
        if self._is_heard[_LOG]:
            self._logarithm.fit(points, values, origin, 2 * steps // 3, 2 * size // 3)

    def _fit_decay(self, points: Floats, values: Floats, steps: int, size: int) -> None:
        before = self.decay.expected_square
        self.decay.fit(points, values, steps, size, self._missed)
        after = self.decay.expected_square
        is_due = self._n >= 1.5 * self._restarted_at or after > _LEAP * before
        if steps and is_due and self._n <= MOST_ROWS and after > _POOR:
            self._restart(points, values, size)
        self._has_leapt = self.decay.expected_square * _LEAP < before

    def _choose_opinions(self, *, suits_logarithm: bool) -> None:
        """One that was dropped is heard again once the runs have tripled."""
        misses = self._products.diagonal()
        if self._count > _LONG_ENOUGH:
            self._dropped_at[self._is_heard & (misses > _HOPELESS * misses[_DECAY])] = self._n
        self._is_heard = (self._n > 3 * self._dropped_at) & (self._exact is None)
        self._is_heard[_DECAY] = True
        self._is_heard[_SMOOTH] &= self._n <= MOST_ROWS
        self._is_heard[_LOG] &= self._n <= 2 * MOST_ROWS and suits_logarithm

    def _restart(self, points: Floats, values: Floats, size: int) -> None:
        """Fit a new prior, and keep it if it explains the runs better than the old one."""
        if self._restarted_at:
            fresh = Decay(self._inputs, self._caps)
            for missed in self._missed, 0.0:
                fresh.fit(points, values, _STEPS, size, missed)
            if fresh.misfit < self.decay.misfit:
                self.decay = fresh
        self._restarted_at = self._n

    def _shares(self) -> Floats:
        """The mix, of the opinions that are heard, that would have missed least."""
        heard = np.flatnonzero(self._is_heard)
        shares = np.eye(3)[_DECAY]
        if len(heard) > 1 and not self._has_leapt and self._products[_DECAY, _DECAY] > 0:
            products = self._products[np.ix_(heard, heard)] / self._products[_DECAY, _DECAY]
            # With few runs, opinions look more different from each other than they are.
            products += np.diag(products.diagonal()) / (self._count + 1)
            root = linalg.cholesky(products + 1e-12 * np.eye(len(heard)))
            weights = optimize.nnls(
                root, linalg.solve_triangular(root, np.ones(len(heard)), trans="T")
            )[0]
            weights[weights < 0.03 * weights.sum()] = 0
            shares[heard] = weights / weights.sum()
        return shares

    def _gain(self, shares: Floats) -> float:
        own = self._products[_DECAY, _DECAY]
        return float(shares @ self._products @ shares / own) if own else 1.0

    def _exact_fit(self, points: Floats, values: Floats) -> Floats | None:
        """If a few of the terms explain the values down to rounding, the others are zero."""
        posterior, basis = self.decay.posterior, self.decay.basis
        most = min(int(0.8 * len(points)), len(points) - _SPARE_RUNS, 600)
        n_values = math.prod(each.family.n_values for each in basis.inputs.measures)
        if n_values == basis.dim <= len(points):  # the basis holds every function of the inputs
            most = basis.dim
        elif most < 1 or self.decay.expected_square > 1e-2:
            return None
        weight = np.square(posterior.coefficients).sum(axis=1)
        order = np.argsort(-np.append(np.inf, weight[1:]))[:most]
        leading = ProductBasis(basis.inputs, basis.indices[order])
        rows, targets = leading.values(points[: 4 * most]), values[: 4 * most]
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        q, r = linalg.qr(rows / lengths, mode="economic")
        gains = q.T @ (targets / lengths)
        last = np.square(targets / lengths - q @ gains).sum()
        left = last + np.append(np.square(gains).sum(axis=1)[:0:-1].cumsum()[::-1], 0)
        is_exact = left < 1e-25 * np.square(targets / lengths).sum() * (
            1 - np.arange(len(left)) / len(rows)
        )
        size = int(is_exact.argmax()) + 1
        if not is_exact.any() or np.abs(r.diagonal()[:size]).min() < 1e-8 * abs(r[0, 0]):
            return None
        exact = np.zeros((basis.dim, values.shape[1]))
        exact[order[:size]] = linalg.solve_triangular(r[:size, :size], gains[:size])
        return exact if np.abs(basis.combine(points, exact) - values).max() < 1e-9 else None

"""Fitting the prior to the runs, by marginal likelihood."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from .._arguments import Floats
from .._inputs import Inputs
from .._spaces import Basis, ProductBasis
from ._posterior import Posterior
from ._prior import EFFECTS, Prior

SIZE = 1500  # functions in the dictionary, unless there are many runs
_CONSTANT_VARIANCE, _MOST_LOG_VARIANCE = 1.0, 8.0
_LOG_NOISE = -62.0, 0.5
_TAILS = 10.0  # degrees of freedom in the effects' prior, so that one may be switched off entirely
_NOISE_START = 0.1  # of the last miss
MOST_COLUMNS = 6  # that the prior is fitted to; it serves any further ones as it is


class Decay:
    """One prior, for columns of values that have mean 0 and variance 1."""

    def __init__(self, inputs: Inputs, caps: list[int]) -> None:
        self._inputs, self._prior = inputs, Prior(caps)
        self._log_noise = math.log(1e-3)
        self.fit(np.empty((0, len(inputs))), np.empty((0, 1)), 0, SIZE)

    def fit(
        self, points: Floats, values: Floats, steps: int, size: int, missed: float = 0.0
    ) -> None:
        """`missed` is the mean squared error of the last fit, on runs that it had not seen."""
        if steps or not len(points):
            self._prior.choose_indices(size)
        indices = np.vstack([np.zeros((1, len(self._inputs)), np.int64), self._prior.indices])
        self.basis = ProductBasis(self._inputs, indices)
        if not len(points):  # one row that says nothing, since LAPACK takes no empty matrix
            table = _Table(np.zeros((1, len(indices))), np.zeros((1, 1)), np.zeros(1), 0)
        else:
            table = _compressed(self.basis, points, values)
        # Noise that starts small never grows, as nothing then depends on it.
        if steps and missed:
            self._log_noise = max(self._log_noise, math.log(_NOISE_START * missed))
        objective = _Objective(self._prior, table, self._log_noise)
        best, self.misfit = objective.minimised(steps) if steps else (objective.start, math.inf)
        self._log_noise = objective.adopt(best)
        self.posterior = Posterior(
            table.basis, objective.sizes(best), math.exp(self._log_noise), table.values
        )

    @property
    def expected_square(self) -> float:
        """Of the error at a new run, over the inputs' law."""
        return float(self.posterior.variances.sum()) + self.posterior.noise

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The values of new runs, and their variance."""
        basis = self.basis.values(points)
        variance = np.square(np.hstack(self.posterior.unexplained(basis))).sum(axis=1)
        return basis @ self.posterior.coefficients, variance + self.posterior.noise


class _Table(NamedTuple):
    basis: Floats
    values: Floats
    rest: Floats  # for each column, the sum of squares that only noise can explain
    n_rest: int


def _compressed(basis: Basis, points: Floats, values: Floats) -> _Table:
    """With more rows than functions, a QR factor has the same likelihood in fewer."""
    n, m = len(points), basis.dim
    if n <= 1.2 * m:
        return _Table(
            np.ascontiguousarray(basis.values(points)), values, np.zeros(values.shape[1]), 0
        )
    factor = np.empty((0, m + values.shape[1]))
    for start in range(0, n, 10_000):
        block = np.hstack(
            [basis.values(points[start : start + 10_000]), values[start : start + 10_000]]
        )
        stacked = np.asfortranarray(np.vstack([factor, block]))
        factor = linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
    rest = np.square(factor[m:, m:]).sum(axis=0)
    return _Table(np.ascontiguousarray(factor[:m, :m]), factor[:m, m:], rest, n - m)


class _Objective:
    """Minus the log posterior of the effects, each in its own deviations, and of the log noise."""

    def __init__(self, prior: Prior, table: _Table, log_noise: float) -> None:
        self._prior = prior
        self._table = table._replace(
            values=table.values[:, :MOST_COLUMNS], rest=table.rest[:MOST_COLUMNS]
        )
        features = prior.features(prior.indices)
        self._used = used = np.unique(features.indices)
        own = sparse.eye_array(len(prior.indices)) * EFFECTS["own"][1]
        self._design = sparse.hstack([features[:, used] * prior.spreads[used], own], format="csr")
        self._offsets = features @ prior.means
        shared = (prior.effects - prior.means)[used] / prior.spreads[used]
        self.start = np.concatenate(
            [shared, prior.own / EFFECTS["own"][1], [np.clip(log_noise, *_LOG_NOISE)]]
        )

    def sizes(self, x: Floats) -> Floats:
        logs = np.clip(self._offsets + self._design @ x[:-1], -150, _MOST_LOG_VARIANCE)
        return np.sqrt(np.append(_CONSTANT_VARIANCE, np.exp(logs)))

    def adopt(self, x: Floats) -> float:
        prior, used = self._prior, self._used
        prior.effects[used] = prior.means[used] + prior.spreads[used] * x[: len(used)]
        prior.own = EFFECTS["own"][1] * x[len(used) : -1]
        return float(x[-1])

    def minimised(self, steps: int) -> tuple[Floats, float]:
        """In units of each parameter's rough curvature, without which most steps are wasted."""
        table = self._table
        leverages = self._posterior(self.start).leverages[1:]
        curvature = 1 + self._design.power(2).T @ leverages / 2
        unexplained = len(table.basis) - leverages.sum() + table.n_rest
        units = np.append(curvature, 0.2 + max(unexplained, 0) / 2) ** -0.5

        def scaled(u: Floats) -> tuple[float, Floats]:
            value, slope = self._value(self.start + units * u)
            return value, slope * units

        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-5}
        found = optimize.minimize(scaled, 0 * units, jac=True, method="L-BFGS-B", options=options)
        best = self.start + units * found.x
        best[-1] = np.clip(best[-1], *_LOG_NOISE)
        return best, float(found.fun)

    def _posterior(self, x: Floats) -> Posterior:
        noise = math.exp(np.clip(x[-1], *_LOG_NOISE))
        return Posterior(self._table.basis, self.sizes(x), noise, self._table.values)

    def _value(self, x: Floats) -> tuple[float, Floats]:
        """Several columns count as one, since they come from the same runs."""
        table, fit = self._table, self._posterior(x)
        k, effects = table.values.shape[1], x[:-1]
        rest = table.rest.mean() / fit.noise
        value = fit.log_determinant + np.square(fit.white_values).sum() / k
        value += table.n_rest * math.log(fit.noise) + rest
        value += (_TAILS + 1) * np.log1p(effects**2 / _TAILS).sum()
        by_variance = (fit.leverages - np.square(fit.standard).mean(axis=1))[1:]
        by_variance[fit.sizes[1:] >= math.exp(_MOST_LOG_VARIANCE / 2) * (1 - 1e-9)] = 0
        slope = self._design.T @ by_variance + 2 * (_TAILS + 1) * effects / (_TAILS + effects**2)
        weighted = fit.inverse_root.T @ fit.white_values
        by_noise = fit.noise * (np.square(fit.inverse_root).sum() - np.square(weighted).sum() / k)
        by_noise = (by_noise + table.n_rest - rest) * (_LOG_NOISE[0] <= x[-1] <= _LOG_NOISE[1])
        return value / 2, np.append(slope, by_noise) / 2

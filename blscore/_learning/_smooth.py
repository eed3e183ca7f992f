"""A second opinion: a Gaussian process with a squared-exponential kernel, as polynomials.

It knows that nearby points have similar values, which independent coefficients cannot express,
and so wins on bumps. Its kernel is a product, so its mean has an exact expansion in the basis.
"""

import math

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack
from scipy.spatial import distance

from .._arguments import Floats, Ints
from .._inputs import Family, Inputs
from ._decay import MOST_COLUMNS

MOST_ROWS = 600


class Smooth:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        recurrences = [
            each.family.recurrence(int(min(1, each.family.n_values - 1)))
            for each in inputs.measures
        ]
        self._deviations = np.array([b[-1] or 1.0 for _, b in recurrences])
        d = len(inputs)
        self._logs = np.concatenate([np.full(d, math.log(2 * math.sqrt(d))), [1.0, -8.0]])

    def fit(self, points: Floats, values: Floats, steps: int) -> None:
        """It tunes the logs of each input's length, the variance and the relative noise."""
        working = self._inputs.to_working(points)
        centres, scales = np.array([(each.centre, each.scale) for each in self._inputs.measures]).T
        self._t = (working - centres) / scales / self._deviations
        if steps:
            bounds = [(-3.0, 7.0)] * len(self._inputs) + [(-5.0, 14.0), (-26.0, 2.0)]
            self._logs = optimize.minimize(
                self._loss,
                self._logs,
                (values[:, :MOST_COLUMNS],),
                "L-BFGS-B",
                True,
                bounds=bounds,
                options={"maxfun": steps},
            ).x
        kernel = self._kernel(self._logs) + math.exp(self._logs[-1]) * np.eye(len(points))
        self._weights = linalg.cho_solve(linalg.cho_factor(kernel), values)

    def coefficients(self, indices: Ints) -> Floats:
        projections = np.ones((len(indices), len(self._t)))
        for k, measure in enumerate(self._inputs.measures):
            top, family = int(indices[:, k].max()), measure.family
            nodes, weights = family.rule(max(60, top + 20))
            if len(nodes) > 2000:  # many data values, for which a Gauss rule stands in
                nodes, weights = Family.rule(family, 120)
            gaps = (nodes[:, None] / self._deviations[k] - self._t[:, k]) / math.exp(self._logs[k])
            polynomials = np.array(list(family.polynomials(top, nodes, weights)))
            projections *= (polynomials @ np.exp(-(gaps**2) / 2))[indices[:, k]]
        return projections @ self._weights

    def _kernel(self, logs: Floats) -> Floats:
        scaled = self._t / np.exp(logs[:-2])
        return np.exp(-distance.cdist(scaled, scaled, "sqeuclidean") / 2)

    def _loss(self, logs: Floats, values: Floats) -> tuple[float, Floats]:
        (n, k), variance, noise = values.shape, math.exp(logs[-2]), math.exp(logs[-1])
        kernel = self._kernel(logs)
        root = linalg.cholesky(kernel + noise * np.eye(n), lower=True, check_finite=False)
        inverse_root = lapack.dtrtri(root, lower=1)[0]
        white = inverse_root @ values
        weights, misfit = inverse_root.T @ white, np.square(white).sum() / k / variance
        pull = inverse_root.T @ inverse_root - weights @ weights.T / k / variance
        weighted, scaled = pull * kernel, self._t / np.exp(logs[:-2])
        by_length = weighted.sum(axis=1) @ scaled**2 - np.einsum(
            "ij,ij->j", scaled, weighted @ scaled
        )
        value = np.log(root.diagonal()).sum() + (n * logs[-2] + misfit) / 2
        return value, np.append(by_length, [(n - misfit) / 2, noise * pull.trace() / 2])

"""A third opinion: the same regression on the logarithm of an output that keeps one sign.

Products and ratios become sums there, so they take far fewer runs. The result is brought back into
the basis by least squares on cheap evaluations of it.
"""

import numpy as np
from scipy import linalg

from .._arguments import Floats
from .._inputs import Inputs
from .._spaces import ProductBasis
from ._decay import Decay

_FARTHEST_ORIGIN = 30.0  # in standard deviations; beyond, the logarithm is nearly straight
_TERMS, _POINTS = 1000, 3000
_MARGIN = 0.5  # of the observed range of the logarithm, by which a prediction may exceed it


class Logarithm:
    def __init__(self, inputs: Inputs, caps: list[int]) -> None:
        self.decay = Decay(inputs, caps)

    @staticmethod
    def suits(values: Floats, origin: float) -> bool:
        """`origin` is where the output's zero lies among the standardised `values`."""
        is_one_sided = (values > origin).all() or (values < origin).all()
        return bool(values.shape[1] == 1 and abs(origin) < _FARTHEST_ORIGIN and is_one_sided)

    def fit(self, points: Floats, values: Floats, origin: float, steps: int, size: int) -> None:
        logs = np.log(np.abs(values - origin))
        self._origin, self._sign = origin, np.sign(values[0, 0] - origin)
        self._mean, self._unit = logs.mean(), logs.std()
        standard = (logs - self._mean) / self._unit
        self._limits = (
            standard.min() - 5 * np.ptp(standard),
            standard.max() + _MARGIN * np.ptp(standard),
        )
        self.decay.fit(points, standard, steps, size, min(self.decay.expected_square, 1.0))

    def __call__(self, points: Floats) -> Floats:
        logs = self.decay.basis.combine(points, self.decay.posterior.coefficients)
        return self._origin + self._sign * np.exp(
            self._mean + self._unit * np.clip(logs, *self._limits)
        )

    def expansion(self, plain: Decay) -> tuple[Floats, float]:
        """Its coefficients in the basis of `plain`, and the mean square of what they leave out.

        Only its difference from `plain` is fitted, in the terms of which that is least sure.
        """
        basis, coefficients = plain.basis, plain.posterior.coefficients
        doubtful = np.argsort(-plain.posterior.variances)[:_TERMS]
        part = ProductBasis(basis.inputs, basis.indices[doubtful])
        rng = np.random.default_rng(0)
        points = np.vstack(
            [part.draw_optimal(_POINTS // 2, rng), basis.inputs.draw(_POINTS // 2, rng)]
        )
        values = basis.values(points)
        rows = values[:, doubtful]
        roots = np.sqrt(2 / (1 + np.square(rows).mean(axis=1, keepdims=True)))
        rows, gaps = rows * roots, (self(points) - values @ coefficients) * roots
        gram = rows.T @ rows + 0.02 * _POINTS * np.eye(len(doubtful))
        change = linalg.cho_solve(linalg.cho_factor(gram), rows.T @ gaps)
        coefficients[doubtful] += change
        spare = (1 - len(doubtful) / _POINTS) ** 2
        return coefficients, float(np.square(gaps - rows @ change).mean() / spare)

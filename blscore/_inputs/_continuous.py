"""Any continuous distribution with light tails, by discretising its density."""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .._arguments import Floats
from ._families import Family, lanczos
from ._recurrences import closed_form
from ._tails import far_in_the_tails

LOG_NEGLIGIBLE = -680.0  # about where a density underflows
_NODES, _WEIGHTS = legendre.leggauss(12)
_MAX_CELLS, _MAX_HALVINGS = 20_000, 200


class Continuous(Family):
    """`law` is a frozen distribution; `name` and `shapes` find a closed form, if it has one."""

    max_degree = 200

    def __init__(self, law: Any, name: str | None, shapes: tuple[float, ...]) -> None:
        self._law, self._name, self._shapes = law, name, shapes
        with far_in_the_tails():
            self._centre = float(law.median())
            self._spread = float(law.ppf(0.9) - law.ppf(0.1))
            self._ends = [self._reach(end) for end in law.support()]
        self._recurrences: dict[int, tuple[Floats, Floats]] = {}

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        # In steps, so that the spaces of nearby degrees share one computation.
        top = 8 * (degree // 8 + 1)
        if top not in self._recurrences:
            exact = closed_form(self._name, self._shapes, top)
            self._recurrences[top] = exact or lanczos(*self._composite(self.grid(top)), top)
        a, b = self._recurrences[top]
        return a[: degree + 1], b[: degree + 1]

    def root_density(self, t: Floats) -> Floats:
        with far_in_the_tails():
            return np.nan_to_num(np.exp(self._law.logpdf(t) / 2), posinf=1e100)

    def grid(self, degree: int) -> Floats:
        """Denser near the centre and the ends, and wherever the density is rough."""
        low, high = np.arcsinh((np.array(self._ends) - self._centre) / self._spread)
        even = (low + high) / 2 - (high - low) / 2 * np.cos(np.linspace(0, np.pi, 6 * degree + 40))
        inner = self._centre + self._spread * np.sinh(even[1:-1])
        return np.union1d(self._rough_edges, inner)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self._law.rvs(size=n, random_state=rng)

    def test_rule(self, degree: int) -> tuple[Floats, Floats]:
        """Other cells than the recurrence used, and none of the outer tenth of a cut tail.

        So polynomials that lean on the part of a tail that underflows fail the test.
        """
        edges = self.grid(2 * degree + 11)
        nodes, weights = self._composite(edges)
        for end, true_end in zip(self._ends, self._law.support(), strict=True):
            if end != true_end:
                weights[(nodes - self._centre) / (end - self._centre) > 0.9] = 0
        return nodes, weights

    def on_cells(self, edges: Floats, nodes: Floats) -> tuple[Floats, Floats]:
        """Beside a singularity, cells too narrow for quadrature take their mass from the CDF."""
        roots, widths = self.root_density(nodes), np.diff(edges)
        narrow = np.flatnonzero(
            widths < np.maximum(1e-40 * self._spread, 1e-11 * np.abs(edges[1:]))
        )
        left, right, law = edges[narrow], edges[narrow + 1], self._law
        with far_in_the_tails():
            upper = law.sf(left) - law.sf(right)
            masses = np.where(left > self._centre, upper, law.cdf(right) - law.cdf(left))
        roots[narrow] = np.sqrt(np.maximum(masses, 0) / widths[narrow])[:, None]
        may_split = np.ones(len(nodes))
        may_split[narrow] = 0
        return roots, may_split

    def pivot_weight(self, t: Floats) -> Floats:
        if np.isfinite(self._law.support()).all():
            return np.ones_like(t)
        return np.minimum(self.root_density(t), 2 / np.sqrt(self._spread))  # finite at a pole

    @functools.cached_property
    def _rough_edges(self) -> Floats:
        """Halve each cell whose mass changes when it is halved: that finds kinks and poles."""
        with far_in_the_tails():
            quantiles = self._law.ppf(np.linspace(0, 1, 17)[1:-1])
        edges = np.union1d(self._ends, quantiles)
        for _ in range(_MAX_HALVINGS):
            # Off centre, as a jump near the middle of a cell could hide from both rules alike.
            finer = np.insert(edges, np.arange(1, len(edges)), edges[:-1] + 0.45 * np.diff(edges))
            whole, may_split = self._masses(edges)
            change = np.abs(self._masses(finer)[0].reshape(-1, 2).sum(axis=1) - whole)
            with far_in_the_tails():  # the CDF sees what lies between an edge and the first node
                missed = np.abs(np.diff(self._law.cdf(edges)) - whole) > 1e-9
            is_rough = ((change > 1e-13) | missed) & (may_split > 0)
            if not is_rough.any() or len(edges) > _MAX_CELLS:
                break
            edges = np.union1d(edges, finer[1::2][is_rough])
        return edges

    def _masses(self, edges: Floats) -> tuple[Floats, Floats]:
        roots, may_split = self.on_cells(edges, _nodes_in(edges))
        return roots**2 @ _WEIGHTS * np.diff(edges) / 2, may_split

    def _composite(self, edges: Floats) -> tuple[Floats, Floats]:
        nodes = _nodes_in(edges)
        roots = self.on_cells(edges, nodes)[0]
        return nodes.ravel(), (roots**2 * _WEIGHTS * np.diff(edges)[:, None] / 2).ravel()

    def _reach(self, end: float) -> float:
        """The end of the support, or else the place where the density has run out."""
        x = self._centre + np.sign(end - self._centre) * self._spread * np.geomspace(2, 1e6, 400)
        x = x[np.abs(x - self._centre) < abs(end - self._centre)]
        has_run_out = ~(self._law.logpdf(x) + np.log(self._spread) > LOG_NEGLIGIBLE)
        if np.isfinite(end):  # a gap in the density is not its end
            has_run_out = np.logical_and.accumulate(has_run_out[::-1])[::-1]
            has_run_out &= np.minimum(self._law.cdf(x), self._law.sf(x)) < 1e-15
        if has_run_out.any():
            return float(x[has_run_out.argmax()])
        return float(end if np.isfinite(end) else x[-1])


def _nodes_in(edges: Floats) -> Floats:
    return edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2

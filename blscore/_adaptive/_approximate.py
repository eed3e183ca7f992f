"""Growing a space, and its design, until a tolerance or a budget is reached."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import DELTA, Floats, Seed
from .._designs import build_design
from .._errors import warn
from .._fits import Design, Surrogate
from .._spaces import PolynomialSpace, basis_of, polynomial_space
from ._growth import grown

_GROWTH = 0.4  # new functions in a step, as a share of those there are
_MAX_DIM, _MAX_DEGREE, _MAX_REPAIRS = 1000, 100, 8
_EFFORT = 150  # each step's points are used again by the next, so the last few matter little


@dataclass(frozen=True, eq=False)
class Approximation:
    """What `approximate` returns. Calling it calls the surrogate.

    Attributes
    ----------
    surrogate
        The last fit. Its points have Z ≤ delta.
    points, values
        Every evaluation, each point once. A failed one has NaN values.
    error
        The estimate of the RMS error, relative to the standard deviation; the largest over the
        outputs. It is the error that the last step found in the surrogate before it, so it
        tends to overestimate.
    converged
        Whether `error` is within the tolerance.
    """

    surrogate: Surrogate
    points: Floats = field(repr=False)
    values: Floats = field(repr=False)
    error: float
    converged: bool

    def __call__(self, x: ArrayLike) -> Floats:
        return self.surrogate(x)


def approximate(
    f: Callable[[Floats], ArrayLike],
    inputs: Any,
    *,
    tolerance: float | None = None,
    budget: int | None = None,
    known: tuple[ArrayLike, ArrayLike] | None = None,
    correlation: ArrayLike | None = None,
    delta: float = DELTA,
    rng: Seed = None,
) -> Approximation:
    """Approximate `f` in a polynomial space that grows toward the inputs that matter.

    Each step keeps all earlier points, and adds the few that make the larger space stable.
    No point is evaluated twice.

    Parameters
    ----------
    f
        Maps (n, d) points to (n,) or (n, k) values. NaN marks a failed run, which is replaced.
        If it raises, the exception gets an attribute ``known``, with which to resume.
    inputs, correlation
        As for `PolynomialSpace`.
    tolerance
        Stop once the estimated RMS error is this share of the standard deviation.
    budget
        Evaluate at most this many new points. Give this, `tolerance`, or both.
    known
        Points and values that were evaluated before.

    Examples
    --------
    >>> from scipy import stats
    >>> result = approximate(lambda x: np.exp(x[:, 0]), stats.norm(), tolerance=1e-6, rng=0)
    >>> round(float(result.surrogate.mean), 5), result.converged
    (1.64872, True)
    """
    if tolerance is None and budget is None:
        raise ValueError("tolerance or budget must be given, or there is no place to stop")
    if not callable(f):
        raise TypeError(f"f must be a function, got {f!r}")
    tolerance = None if tolerance is None else _arguments.fraction("tolerance", tolerance)
    space = PolynomialSpace(inputs, 1, correlation=correlation)
    allowance = math.inf if budget is None else _arguments.integer("budget", budget, 1)
    runs = _Runs(f, space, known, allowance, _arguments.fraction("delta", delta), rng)
    try:
        surrogate, error = _grow(space, runs, tolerance or 0.0)
    except BaseException as failure:
        failure.known = runs.table()  # type: ignore[attr-defined]
        failure.add_note("The evaluations so far are in this exception's attribute `known`.")
        raise
    points, values = map(_arguments.read_only, runs.table())
    failed = len(points) - len(runs.good()[0])
    if failed:
        warn(f"{failed} of {len(points)} evaluations gave NaN, and were left out")
    converged = tolerance is not None and error <= tolerance
    if tolerance is not None and not converged:
        warn(
            f"tolerance {tolerance} was not reached: the estimate is {error:.2g}, after "
            f"{len(points)} evaluations and with m = {surrogate.space.dim}"
        )
    return Approximation(surrogate, points, values, error, converged)


class _Runs:
    """Every evaluation so far, and the designs that add to them."""

    def __init__(
        self,
        f: Callable[[Floats], ArrayLike],
        space: PolynomialSpace,
        known: tuple[ArrayLike, ArrayLike] | None,
        allowance: float,
        delta: float,
        rng: Seed,
    ) -> None:
        self._f, self._d, self.allowance, self._delta = f, space.n_inputs, allowance, delta
        self._rng = _arguments.generator(rng)
        self._values: dict[bytes, Floats] = {}
        self._used: list[bytes] = []  # with discrete inputs, a design may repeat a point
        points = _arguments.points([] if known is None else known[0], self._d, "known")
        if known is not None and len(points):
            basis_of(space).inputs.require_inside("known", points)
            self._used = _keys(points)
            self._values = dict(
                zip(self._used, _arguments.values(known[1], len(points), gaps=True), strict=True)
            )

    def table(self) -> tuple[Floats, Floats]:
        return self._arrays(list(self._values))

    def good(self) -> tuple[Floats, Floats]:
        return self._arrays([key for key in self._values if self._is_good(key)])

    def fit(self, space: PolynomialSpace, *, spend_all: bool = False) -> Surrogate | None:
        """Evaluate what a stable fit in `space` lacks; None if the budget does not reach."""
        for attempt in range(_MAX_REPAIRS):
            self._used = list(filter(self._is_good, self._used))
            kept, values = self._arrays(self._used)
            if attempt and len(kept) >= space.dim:
                design = Design.from_points(space, kept, delta=self._delta)
                if design.stable:
                    return design.fit(values)
            # Each step takes a few new points, even if it needs none: they test the last fit.
            fresh = self.allowance if spend_all else min(2, self.allowance) * (attempt == 0)
            options: dict[str, Any] = {"delta": self._delta, "effort": _EFFORT, "n_resamples": 10}
            design = build_design(
                space, keep=kept, n_min=max(len(kept) + int(fresh), 1), **options, rng=self._rng
            )
            keys = _keys(design.points)
            new = [key for key in dict.fromkeys(keys) if key not in self._values]
            if len(new) > self.allowance:
                return None
            self._evaluate(new)
            self._used, spend_all = keys, False
        raise RuntimeError(
            f"f kept returning NaN: {_MAX_REPAIRS} rounds of replacements left no stable design; "
            "narrow the inputs to where it works"
        )

    def _evaluate(self, keys: list[bytes]) -> None:
        if keys:
            points = np.frombuffer(b"".join(keys)).reshape(-1, self._d).copy()
            values = np.array(self._f(points), dtype=float)
            values = _arguments.values(
                np.where(np.isinf(values), np.nan, values), len(keys), gaps=True
            )
            self._values |= zip(keys, values, strict=True)
            self.allowance -= len(keys)

    def _is_good(self, key: bytes) -> bool:
        return not np.isnan(self._values[key]).any()

    def _arrays(self, keys: list[bytes]) -> tuple[Floats, Floats]:
        points = np.frombuffer(b"".join(keys)).reshape(-1, self._d)
        return points, np.array([self._values[key] for key in keys])


def _grow(space: PolynomialSpace, runs: _Runs, tolerance: float) -> tuple[Surrogate, float]:
    surrogate, error = runs.fit(space), math.inf
    if surrogate is None:
        raise ValueError(
            f"budget must allow a linear fit, which takes {space.dim} points or a few more"
        )
    inputs = basis_of(space).inputs
    caps = [each.usable_degree(_MAX_DEGREE) for each in inputs.measures]
    count = _step(space)
    while error > tolerance and count and runs.allowance and space.dim < _MAX_DIM:
        indices = grown(
            space.indices, surrogate.coefficients, caps, min(count, _MAX_DIM - space.dim)
        )
        if len(indices) == space.dim:
            is_complete = all(
                cap + 1 == each.family.n_values
                for cap, each in zip(caps, inputs.measures, strict=True)
            )
            return surrogate, 0.0 if is_complete else error
        before, larger = len(runs.good()[0]), polynomial_space(inputs, indices)
        better = runs.fit(larger)
        if better is None:
            count //= 2
            continue
        estimate = _error_found(surrogate, better, *(each[before:] for each in runs.good()))
        # A step that the budget cut short has seen too little to claim the tolerance.
        error = estimate if count >= _step(space) else max(estimate, error)
        space, surrogate = larger, better
        count = min(_step(space), int(min(runs.allowance, _MAX_DIM)))
    if not tolerance and 0 < runs.allowance < space.dim:
        surrogate = runs.fit(space, spend_all=True) or surrogate
    return surrogate, error


def _step(space: PolynomialSpace) -> int:
    return max(3, math.ceil(_GROWTH * space.dim))


def _error_found(old: Surrogate, new: Surrogate, points: Floats, values: Floats) -> float:
    """The larger of the change in the surrogate, and the old one's error at the new points."""
    change = np.array(new.coefficients)
    change[: old.space.dim] -= old.coefficients
    squares = np.square(change).sum(axis=0)
    if len(points):
        missed = new.space.weight(points) @ np.square(values - old(points)) / len(points)
        squares = np.maximum(squares, missed)
    floor = 1e-16 * np.square(new.mean) + 1e-300  # for an output that is constant
    return float(np.sqrt(np.max(squares / np.maximum(new.variance, floor))))


def _keys(points: Floats) -> list[bytes]:
    return [row.tobytes() for row in points + 0.0]

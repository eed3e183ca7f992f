"""How fast the tails of a distribution fall."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np


@contextlib.contextmanager
def far_in_the_tails() -> Iterator[None]:
    """scipy warns of overflow out there. The orthonormality check judges what came of it."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def has_heavy_tail(law: Any) -> bool:
    """Whether the log density falls more slowly than a straight line, on an unbounded side.

    Exponential tails make polynomials complete. Slower ones may not, or may leave no moments.
    """
    is_discrete = hasattr(law, "logpmf")
    with far_in_the_tails():
        centre, spread = law.median(), law.ppf(0.75) - law.ppf(0.25) + is_discrete
        distances = spread * np.logspace(0.5, 12 if is_discrete else 100, 400)
        for sign, end in zip((-1, 1), law.support(), strict=True):
            if np.isfinite(end):
                continue
            x = centre + sign * distances
            falls = -(law.logpmf(np.round(x)) if is_discrete else law.logpdf(x) + np.log(spread))
            # scipy's formulas break down at some distance: trust them while they keep falling.
            is_sound = np.isfinite(falls) & (
                np.diff(falls, prepend=-np.inf) + is_discrete * 1e-9 > 0
            )
            count = len(falls) if is_sound[4:].all() else 4 + int(is_sound[4:].argmin())
            if count > 4:
                ends = [max(count - 5, 2), count - 1]
                if not np.diff(np.log(falls[ends])) > 0.9 * np.diff(np.log(distances[ends])):
                    return True
    return False


def moment_limit(law: Any) -> float:
    """The order from which moments are infinite, for a tail that falls like a power of x."""
    is_discrete, limit = hasattr(law, "logpmf"), math.inf
    with far_in_the_tails():
        centre, spread = law.median(), law.ppf(0.75) - law.ppf(0.25) + is_discrete
        distances = spread * np.array([1e4, 1e8, 1e12])
        for sign, end in zip((-1, 1), law.support(), strict=True):
            if np.isfinite(end):
                continue
            x = centre + sign * distances
            logs = law.logpmf(np.round(x)) if is_discrete else law.logpdf(x)
            near, far = -np.diff(logs) / np.diff(np.log(distances))
            if np.isfinite(far) and far < 1.05 * near:
                limit = min(limit, float(far - 1))
        return limit if limit <= 2 or np.isfinite(law.var()) else 2.0

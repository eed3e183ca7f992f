"""Growing a space, and its design, until a tolerance or a budget is reached."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import DELTA, Floats, Seed
from .._spaces import PolynomialSpace, basis_of
from ._evaluator import Evaluator
from ._grower import Grower
from ._loop import Approximation, Loop
from ._runs import Runs


def approximate(
    f: Callable[[Floats], ArrayLike],
    inputs: Any,
    *,
    tolerance: float | None = None,
    budget: int | None = None,
    known: tuple[ArrayLike, ArrayLike] | None = None,
    correlation: Any = None,
    delta: float = DELTA,
    vectorized: bool = True,
    progress: bool | None = None,
    rng: Seed = None,
) -> Approximation:
    """Approximate `f` in a polynomial space that grows toward the inputs that matter.

    Each step keeps all earlier points, and adds the few that make the larger space stable.
    No point is evaluated twice. Functions that explain no more than noise are left out of the fit.

    Parameters
    ----------
    f
        Maps (n, d) points to (n,) or (n, k) values. NaN marks a failed run, which is
        replaced by one elsewhere. If it raises, the exception gets an attribute ``known``,
        with which to resume.
    inputs, correlation, tolerance, budget, known
        As for `learn`, with the same defaults: give `tolerance`, `budget`, or both.
    delta
        The bound on Z; 0.9 by default.
    vectorized, progress, rng
        As for `learn`; `vectorized` is True by default.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import blscore as bls
    >>> result = bls.approximate(lambda x: np.exp(x[:, 0]), stats.norm(), tolerance=1e-6, rng=0)
    >>> round(float(result.surrogate.mean), 5), result.converged
    (1.64872, True)
    """
    space, generator = (
        PolynomialSpace(inputs, 1, correlation=correlation),
        _arguments.generator(rng),
    )
    runs = Runs(basis_of(space).inputs)
    loop = Loop(Evaluator(f, runs, vectorized, None), runs, tolerance, budget, progress, generator)
    return loop.run(Grower(runs, space, _arguments.fraction("delta", delta), generator), known)

"""Choosing the space along with the points, while the function is being evaluated."""

from ._approximate import approximate
from ._learner import Learner, learn
from ._loop import Approximation

__all__ = ["Approximation", "Learner", "approximate", "learn"]

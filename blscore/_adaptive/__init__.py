"""Choosing the space along with the points, while the function is being evaluated."""

from ._approximate import Approximation, approximate

__all__ = ["Approximation", "approximate"]

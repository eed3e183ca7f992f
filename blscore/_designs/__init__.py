"""Where to evaluate: resampling, conditioning, subsampling, and the interpolation rivals."""

from ._plan import DesignPlan, build_design
from ._subsample import subsample, thin

__all__ = ["DesignPlan", "build_design", "subsample", "thin"]

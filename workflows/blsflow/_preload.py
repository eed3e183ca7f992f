"""Imported once by the process that local workers are forked from, so that none has to."""

import os

import distributed  # noqa: F401
import numpy as np
from numba.core.registry import cpu_target

import blscore._cohort  # noqa: F401

from . import _trial  # noqa: F401

cpu_target.target_context.refresh()  # most of what loading a first kernel costs
# Otherwise a model that draws from NumPy's global stream would draw alike in every worker.
os.register_at_fork(after_in_child=np.random.seed)

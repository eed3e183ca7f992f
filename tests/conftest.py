from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from blscore import build_design  # noqa: F401  (loads every BLAS, so that the limit reaches them all)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The matrices here are too small for threads to pay.
threadpool_limits(1)

"""What worker processes inherit from the process that starts them."""

import contextlib
import importlib.machinery
import multiprocessing.resource_tracker
import os
import signal
import sys
from collections.abc import Iterator

# Dask's default returns memory to the system so eagerly that small arrays cost page faults.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


@contextlib.contextmanager
def deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes started in here inherit a mask that blocks SIGINT and SIGHUP.

    Both go to the whole process group. Only the driver should hear them: a simulator that they
    killed would count as a failed trial.
    """
    if sys.platform == "win32":
        yield
        return
    multiprocessing.resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def restored_environment() -> Iterator[None]:
    """Dask sets the workers' variables in this process, where they would reach later programs."""
    names = [*ALLOCATOR, "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"]
    before = {name: os.environ.get(name) for name in names}
    os.environ.update(dict.fromkeys(names, "1") | ALLOCATOR)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextlib.contextmanager
def main_not_imported_again() -> Iterator[None]:
    """Spare scripts the `if __name__ == "__main__"` guard.

    A spawned process runs its parent's script again, unless that is a module called __main__.
    Workers have no need to: the script's functions travel by value.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec

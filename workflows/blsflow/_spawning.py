"""What worker processes inherit from the process that starts them."""

import atexit
import contextlib
import importlib.machinery
import multiprocessing.forkserver
import multiprocessing.resource_tracker
import os
import signal
import sys
from collections.abc import Iterator

import psutil

# Dask's default returns memory to the system so eagerly that small arrays cost page faults.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


class HeadStart:
    """A process that loads what workers need while the driver is still importing.

    Workers are then forked from it. It is for the command alone: they get the environment that it
    began with, and in a longer program that may change.
    """

    start_method = "spawn"

    @classmethod
    def begin(cls) -> None:
        if sys.platform != "linux":  # elsewhere, forking a process with libraries loaded is unsafe
            return
        multiprocessing.forkserver.set_forkserver_preload([f"{__package__}._preload"])
        with contextlib.suppress(OSError), deaf_to_ctrl_c(), restored_environment():
            before = psutil.Process().children()
            multiprocessing.forkserver.ensure_running()
            for server in set(psutil.Process().children()) - set(before):
                atexit.register(_kill, server)  # or it would outlast a run that ends early
            cls.start_method = "forkserver"


def _kill(process: psutil.Process) -> None:
    with contextlib.suppress(psutil.Error):
        process.kill()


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
    before = {name: os.environ.get(name) for name in [*names, "PYTHONHASHSEED"]}
    os.environ.update(dict.fromkeys(names, "1") | ALLOCATOR)
    os.environ.setdefault("PYTHONHASHSEED", "6640")  # as Dask sets it, so that sets keep one order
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

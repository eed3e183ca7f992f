"""Asking the cluster about tasks that have been out for long."""

import contextlib
from typing import Any

from distributed import Client

from .._trial import Running, board_reader

_PATIENCE = 3.0  # seconds for an answer


def running_trials(client: Client, tasks: list[str]) -> list[Running]:
    """From the nannies, which answer even while a model holds its worker's GIL."""
    read = board_reader(tasks)
    found: dict[str, Any] = {}
    options: dict[str, Any] = {"on_error": "ignore", "callback_timeout": _PATIENCE}
    with contextlib.suppress(OSError):  # which includes a timeout
        workers = client.scheduler_info(n_workers=-1)["workers"]
        bare = [address for address, each in workers.items() if not each.get("nanny")]
        if len(bare) < len(workers):
            found |= client.run(read, nanny=True, **options)
        if bare:
            found |= client.run(read, workers=bare, **options)
    by_task = {row[0]: Running(*row) for rows in found.values() for row in rows or ()}
    return list(by_task.values())


def ttl_kills(client: Client) -> list[tuple[float, float]]:
    """When the scheduler has ended workers for their silence, and the limit that it applied."""
    with contextlib.suppress(OSError):
        events = [
            (when, what) for when, what in client.get_events("scheduler") if isinstance(what, dict)
        ]
        return [
            (when, what["ttl"])
            for when, what in events
            if what.get("action") == "worker-ttl-timed-out"
        ]
    return []

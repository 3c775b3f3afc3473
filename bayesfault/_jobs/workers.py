"""Independent jobs, run in this process, on local processes, or on a Dask cluster.

A job carries its data and returns its result, so workers need no shared disk. Each runs with one
BLAS thread, so its result does not depend on where it ran.
"""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from bayesfault._errors import InputError
from bayesfault._jobs.checkpoint import Checkpoint
from bayesfault._jobs.process import tune_process

Key = TypeVar("Key")
Result = TypeVar("Result")
_CONNECT_S = 10


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _alone(job: Callable[[], Result]) -> Result:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return job()


@contextmanager
def _scratch_folder() -> Iterator[None]:
    """Dask would leave its own in the temporary folder."""
    import dask

    with (
        TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        dask.config.set({"temporary-directory": folder}),
    ):
        yield


@dataclass(frozen=True)
class Workers:
    """`scheduler` is a Dask address. Without it, `count` local processes; one means this one."""

    scheduler: str | None = None
    count: int = 1
    checkpoint: Checkpoint | None = None  #: where the starts of a recipe are kept

    def run(self, jobs: Mapping[Key, Callable[[], Result]]) -> Iterator[tuple[Key, Result]]:
        """Results as they finish. Dask reruns the jobs of a worker that dies."""
        if not jobs or (self.scheduler is None and min(self.count, len(jobs)) == 1):
            yield from ((key, _alone(job)) for key, job in jobs.items())
            return
        from distributed import as_completed

        with _scratch_folder(), self._client(len(jobs)) as client, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            keys = {client.submit(_alone, job, pure=False): key for key, job in jobs.items()}
            for future in as_completed(list(keys), loop=client.loop):
                yield keys.pop(future), future.result()

    def _client(self, jobs: int) -> Any:
        """Never Dask's default, or the user's own Dask and xarray work would go to it."""
        from distributed import Client

        if self.scheduler is None:
            client = Client(
                n_workers=min(self.count, jobs),
                threads_per_worker=1,
                host="127.0.0.1",
                # Even with no dashboard the scheduler serves HTTP, by default on one fixed port.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                set_as_default=False,
                silence_logs=logging.CRITICAL,
            )
            client.run(tune_process)
            return client
        try:
            return Client(self.scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {self.scheduler}: {error}") from None

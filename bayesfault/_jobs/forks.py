"""Calls of one function on forked processes, which inherit it and all that it has compiled.

Python's own pools hang if a worker is stopped halfway through sending its result. Here results
are read by the caller's thread, so Ctrl-C always ends the run.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, Self


def can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _serve(job: Callable[..., Any], pipe: Connection, parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    while True:
        arguments = pipe.recv()
        try:
            pipe.send((job(*arguments), None))
        except Exception as error:
            pipe.send((None, error))


class Forks:
    """`job` on `count` processes. With one, it runs in this process."""

    def __init__(self, job: Callable[..., Any], count: int) -> None:
        self._job, self._count = job, count
        self._waiting: deque[tuple[Hashable, tuple]] = deque()
        self._workers: dict[Connection, Any] = {}
        self._busy: dict[Connection, Hashable] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pipe, process in self._workers.items():
            process.kill()
            process.join()
            pipe.close()

    @property
    def unfinished(self) -> int:
        return len(self._waiting) + len(self._busy)

    def submit(self, key: Hashable, *arguments: Any) -> None:
        self._waiting.append((key, arguments))

    def finished(self, timeout_s: float) -> Iterator[tuple[Any, Any]]:
        """The keys and results of the calls that end within the time."""
        if self._count == 1:
            key, arguments = self._waiting.popleft()
            yield key, self._job(*arguments)
            return
        while self._waiting and len(self._busy) < self._count:
            pipe = next((own for own in self._workers if own not in self._busy), None)
            pipe = pipe or self._fork()
            self._busy[pipe], arguments = self._waiting.popleft()
            pipe.send(arguments)
        ready = wait(list(self._busy), timeout_s)
        for pipe in [own for own in self._busy if own in ready]:
            try:
                result, error = pipe.recv()
            except EOFError:
                raise OSError("a worker process died, perhaps for want of memory") from None
            if error is not None:
                raise error
            yield self._busy.pop(pipe), result

    def _fork(self) -> Connection:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(self._job, theirs, os.getpid()), daemon=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded, use of fork")
            process.start()
        self._workers[ours] = process
        theirs.close()
        return ours

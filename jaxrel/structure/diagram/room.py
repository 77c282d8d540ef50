"""Memory and stack for OxiDD, which ends the process when it runs out of either."""

import contextlib
import mmap
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from jaxrel.core.checks import memory

T = TypeVar("T")

MAX_NODES = 2**30
"""OxiDD numbers its nodes in 32 bits, less a tag; this leaves a margin."""

NODE_BYTES = 80
"""A node with its share of the tables, while they grow and while it is copied out."""

SHALLOW = 200
"""With at most this many levels, any thread's stack will do."""

_SETTINGS = threading.Lock()  # both stack sizes are settings of the whole process


def affordable(nodes: int) -> int:
    """`nodes`, or fewer if the memory that is left will not hold so many."""
    return int(max(0, min(nodes, MAX_NODES, (memory() - _in_use()) // NODE_BYTES)))


@contextlib.contextmanager
def worker_stack(levels: int) -> Iterator[None]:
    """In a capped address space, a manager made here does not reserve 1 GiB for its worker."""
    name = "OXIDD_STACK_SIZE"
    with _SETTINGS:
        ours = _capped() and name not in os.environ
        if ours:
            os.environ[name] = str(_stack_bytes(levels))
        try:
            yield
        finally:
            if ours:
                del os.environ[name]


def with_stack(levels: int, work: Callable[[threading.Event], T]) -> T:
    """Call `work` with the stack to recurse through so many levels.

    It should give up when its event is set, which says that the caller was interrupted.
    """
    abandoned = threading.Event()
    if levels <= SHALLOW:
        return work(abandoned)
    results: list[T] = []
    errors: list[BaseException] = []

    def call() -> None:
        try:
            results.append(work(abandoned))
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=call, name="jaxrel diagram")
    try:
        with _SETTINGS:
            usual = threading.stack_size(_stack_bytes(levels))
            try:
                thread.start()
            except RuntimeError:
                raise MemoryError from None
            finally:
                threading.stack_size(usual)
        thread.join()
    finally:
        abandoned.set()
    if errors:
        raise errors.pop()  # no name may keep it, as its frames hold the manager
    return results[0]


def _stack_bytes(levels: int) -> int:
    """About 1 KiB a level."""
    return (8 + levels // 1024) * 2**20


def _capped() -> bool:
    if os.name != "posix":
        return False
    import resource

    kinds = resource.RLIMIT_AS, resource.RLIMIT_DATA
    return any(resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in kinds)


def _in_use() -> int:
    """The bytes that count against the limit, where the system tells."""
    try:
        reserved, resident = Path("/proc/self/statm").read_text("ascii").split()[:2]
    except OSError:
        return 0
    return int(reserved if _capped() else resident) * mmap.PAGESIZE

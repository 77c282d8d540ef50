"""Ending the process at once on Ctrl-C, with no file left half written.

Python acts on a signal only between two of its own steps, and compiling is one long step. So a
thread waits for the signal, and ends the process without unwinding the main thread.
"""

import contextlib
import os
import shutil
import signal
import socket
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

INTERRUPTED = 130

WRITING = threading.Lock()
"""Held while a file is written. An interrupt waits for it."""

_scratch: set[str] = set()


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder that an interrupt removes too."""
    with WRITING:
        _scratch.add(folder := tempfile.mkdtemp())
    try:
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _scratch.discard(folder)


def exit_on_interrupt() -> None:
    """From now on Ctrl-C ends the process, unless it is ignored or has another handler."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    heard, rung = socket.socketpair()
    rung.setblocking(False)
    signal.set_wakeup_fd(rung.detach())
    signal.signal(signal.SIGINT, lambda *_: None)

    def watch() -> None:
        while heard.recv(1)[0] != signal.SIGINT:
            pass
        with WRITING:
            for folder in list(_scratch):
                shutil.rmtree(folder, ignore_errors=True)
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, name="jaxrel interrupt", daemon=True).start()

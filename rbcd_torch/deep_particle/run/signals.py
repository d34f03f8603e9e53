"""This module ends a run on SIGTERM or Ctrl-C, with the status that a shell expects."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import pytorch_lightning as pl

#: A shell reports this status for a process that SIGTERM ended.
_TERMINATED = 128 + signal.SIGTERM


def _terminate(*_: Any) -> NoReturn:
    raise SystemExit(_TERMINATED)


def _set_sigterm_handler(handler: Any) -> None:
    # Only the main thread may set one. None stands for a handler from outside Python, which
    # cannot be put back.
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def explain_interruption(folder: Path) -> Iterator[None]:
    """Say how to resume, if a signal ends the work. A SIGTERM handler of the user's stays set."""
    previous_handler = signal.getsignal(signal.SIGTERM)
    if previous_handler == signal.SIG_DFL:
        _set_sigterm_handler(_terminate)
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as stop:
        print(
            f"\nThe run in {folder} is unfinished. To resume it from its last checkpoint, repeat "
            "the command or call, without overwriting.",
            file=sys.stderr,
        )
        if isinstance(stop, KeyboardInterrupt):
            raise
        # Lightning turns Ctrl-C into an exit with status 1, and SIGTERM into one with status 0.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise SystemExit(stop.code or _TERMINATED) from None
    finally:
        _set_sigterm_handler(previous_handler)


class RestoreSigtermHandler(pl.Callback):
    """This callback undoes Lightning's SIGTERM handler, which may wait for ranks that are gone."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        _set_sigterm_handler(self._handler)

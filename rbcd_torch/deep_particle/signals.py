"""This module ends a run on SIGTERM or Ctrl-C, with the status that a shell expects."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import pytorch_lightning as pl

_TERMINATED = 128 + signal.SIGTERM


def _terminate(*_: Any) -> NoReturn:
    raise SystemExit(_TERMINATED)


def _set_handler(handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Say how to go on, if a signal ends the work. A handler of the user's own stays in charge."""
    before = signal.getsignal(signal.SIGTERM)
    _set_handler(_terminate if before == signal.SIG_DFL else before)
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as stop:
        print(
            f"\nThe run in {folder} is unfinished. To resume it from its last checkpoint, repeat "
            "the command or call, without overwriting.",
            file=sys.stderr,
        )
        if isinstance(stop, SystemExit):  # Lightning reports Ctrl-C as 1, and SIGTERM as success.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise SystemExit(stop.code or _TERMINATED) from None
        raise
    finally:
        _set_handler(before)


class KeepHandler(pl.Callback):
    """This callback undoes Lightning's SIGTERM handler, which may wait for ranks that are gone."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        _set_handler(self._handler)

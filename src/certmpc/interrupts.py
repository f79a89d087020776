"""Ctrl-C: making sure that it arrives, and making it wait."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the block ends. Except on Windows, it never reaches a process that the block starts."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_DFL:  # it was pressed before, and the next is not to wait
        yield
        return
    pressed: list[int] = []
    try:
        with _on_ctrl_c(lambda number, _: pressed.append(number)), _masked():
            yield
    finally:
        if pressed:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def interruptible() -> Iterator[None]:
    """After Ctrl-C the block ends in KeyboardInterrupt, though a library may log it, drop it or raise another error.

    A second Ctrl-C ends the process at once.
    """
    pressed: list[int] = []
    report = sys.unraisablehook

    def interrupt(number: int, _: object) -> None:
        pressed.append(number)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        logging.disable()
        sys.unraisablehook = repeat_if_dropped
        raise KeyboardInterrupt

    def repeat_if_dropped(dropped: Any) -> None:
        """Python drops an exception that arises in a finaliser, or in a callback from C."""
        if dropped.exc_type is KeyboardInterrupt:
            signal.signal(signal.SIGINT, interrupt)
            threading.Timer(0.05, _press_ctrl_c).start()

    try:
        with _on_ctrl_c(interrupt):
            yield
    finally:
        if pressed:
            sys.unraisablehook = report
            logging.disable(logging.NOTSET)
            raise KeyboardInterrupt


def _press_ctrl_c() -> None:
    """From any thread, and so that it wakes the main one. On Windows, os.kill would end the process."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _masked() -> Iterator[None]:
    """A new process inherits the mask. Windows has none."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def _on_ctrl_c(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Only the main thread can set a handler, and a background job goes on ignoring the signal."""
    before = signal.getsignal(signal.SIGINT)
    if before in (signal.SIG_IGN, None) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)

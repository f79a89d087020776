"""What a user sees: progress bars, and any failure or Ctrl-C as one message with an exit code."""

import errno
import logging
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from tqdm import tqdm

from certmpc.errors import CertmpcError, InputError

T = TypeVar("T")
_INTERRUPTED = 130
_FULL_BYTES = 1 << 20  # a disk with less free space counts as full
# In the words of the system, SQLite and Zig.
_FULL_WORDS = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT), "disk is full", "NoSpaceLeft", "DiskQuota")


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """A bar on a terminal, and nothing in a log."""
    bar: Iterable[T] = tqdm(items, desc=label, total=total, leave=False, disable=None, dynamic_ncols=True)
    return bar


def say(message: str) -> None:
    tqdm.write(message)
    sys.stdout.flush()


def exit_code_of(work: Callable[[], int | None]) -> int:
    try:
        with _interruptible():
            return work() or 0
    except KeyboardInterrupt:
        return _fail("interrupted; finished work is kept", _INTERRUPTED)
    except InputError as error:
        return _fail(str(error), error.exit_code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return 1
    except Exception as error:
        message = _describe(error)
        if any(words in message for words in _FULL_WORDS) or _a_disk_is_full():
            return _fail(f"{message}\nThe disk is full. Free some space and run again: finished work is kept", 1)
        if not isinstance(error, CertmpcError | OSError):
            raise
        return _fail(message, 1)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the block ends, and never reaches a process that the block starts."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_DFL:  # it was pressed before, and the next is not to wait
        yield
        return
    pressed: list[int] = []
    try:
        with _on_ctrl_c(lambda number, _: pressed.append(number)):
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                yield
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    finally:
        if pressed:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _interruptible() -> Iterator[None]:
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
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()

    try:
        with _on_ctrl_c(interrupt):
            yield
    finally:
        if pressed:
            sys.unraisablehook = report
            logging.disable(logging.NOTSET)
            raise KeyboardInterrupt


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


def _describe(error: Exception) -> str:
    if isinstance(error, shutil.Error) and isinstance(error.args[0], list):  # each file that copytree could not copy
        _, target, cause = error.args[0][0]
        return f"{target}: {cause.split('] ', 1)[-1].partition(':')[0]}"  # of "[Errno N] cause: files"
    if isinstance(error, OSError) and error.strerror:
        path = error.filename2 or error.filename
        return f"{path}: {error.strerror}" if path else error.strerror
    return str(error) if isinstance(error, CertmpcError | OSError) else f"{type(error).__name__}: {error}"


def _a_disk_is_full() -> bool:
    """That of the project or of temporary files. Libraries and compilers often fail there without saying why."""
    with suppress(OSError):
        return any(shutil.disk_usage(place).free < _FULL_BYTES for place in (".", os.environ.get("TMPDIR") or "/tmp"))
    return False


def _fail(message: str, code: int) -> int:
    print(f"certmpc: {message}", file=sys.stderr)
    return code

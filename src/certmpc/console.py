"""What a user sees: progress bars, and any failure or Ctrl-C as one message with an exit code."""

import atexit
import errno
import gc
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TypeVar

from tqdm import tqdm

from certmpc.errors import CertmpcError, DiskFullError, InputError
from certmpc.interrupts import interruptible

T = TypeVar("T")
_INTERRUPTED = 130
_LOG_SECONDS = 30  # between two lines of progress
_NEW_OBJECTS = 50_000  # between two collections of garbage
_FULL_BYTES = 1 << 20  # a disk with less free space counts as full
_FULL_CODES = (errno.ENOSPC, errno.EDQUOT)
_SQLITE_FULL = 13


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """A bar on a terminal. A log gets a line now and then, and none from work that is soon done."""
    if sys.stderr and sys.stderr.isatty():
        bar: Iterable[T] = tqdm(items, desc=label, total=total, leave=False, dynamic_ncols=True)
        return bar
    return _logged(items, label, len(items) if total is None and isinstance(items, Sized) else total)


def _logged(items: Iterable[T], label: str, total: int | None) -> Iterator[T]:
    start = last = monotonic()
    for done, item in enumerate(items):
        now = monotonic()
        if done and now - last >= _LOG_SECONDS and (not total or done < total):
            last = now
            line = f"{label}: {done:,}"
            if total:
                line += f" of {total:,}, about {tqdm.format_interval((now - start) * (total - done) / done)} left"
            print(line, file=sys.stderr, flush=True)
        yield item


def say(message: str) -> None:
    """A character that the output cannot encode is escaped: on Windows, a log is rarely in UTF-8."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        message.encode(encoding, getattr(sys.stdout, "errors", None) or "strict")
    except UnicodeEncodeError:
        message = message.encode(encoding, "backslashreplace").decode(encoding)
    tqdm.write(message)
    sys.stdout.flush()


def warn(message: str) -> None:
    print(f"certmpc: warning: {message}", file=sys.stderr)


def exit_code_of(work: Callable[[], int | None], on_failure: Callable[[str, int], None] | None = None) -> int:
    """`on_failure` is given the message that is printed, and the exit code."""

    def fail(message: str, code: int) -> int:
        print(f"certmpc: {message}", file=sys.stderr)
        if on_failure:
            on_failure(message, code)
        return code

    try:
        with interruptible(), _collecting_rarely():
            return work() or 0
    except KeyboardInterrupt:
        return fail("interrupted; finished work is kept", _INTERRUPTED)
    except InputError as error:
        return fail(str(error), error.exit_code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return 1
    except Exception as error:
        message = _describe(error)
        if _had_no_room(error) or _a_disk_is_full():
            return fail(f"{message}\nThe disk is full. Free some space and run again: finished work is kept", 1)
        if not isinstance(error, CertmpcError | OSError):
            raise
        return fail(message, 1)


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Importing Torch or MLflow makes very many objects and no garbage. Looking for some is a quarter of the time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # and Python would look several times more as it ends
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _describe(error: Exception) -> str:
    if isinstance(error, shutil.Error) and isinstance(error.args[0], list):  # from a library's copytree
        _, target, cause = error.args[0][0]
        return f"{target}: {cause.split('] ', 1)[-1].partition(':')[0]}"  # of "[Errno N] cause: files"
    if isinstance(error, OSError) and error.strerror:
        path = error.filename2 or error.filename
        return f"{path}: {error.strerror}" if path else error.strerror
    return str(error) if isinstance(error, CertmpcError | OSError) else f"{type(error).__name__}: {error}"


def _had_no_room(error: BaseException | None) -> bool:
    """By the error's own code, or by that of one which led to it."""
    seen = []
    while error is not None and error not in seen:
        if isinstance(error, DiskFullError) or (isinstance(error, OSError) and error.errno in _FULL_CODES):
            return True
        if getattr(error, "sqlite_errorcode", None) == _SQLITE_FULL:
            return True
        seen.append(error)
        error = error.__cause__ or error.__context__
    return False


def _a_disk_is_full() -> bool:
    """That of the project or of temporary files. Libraries and compilers often fail there without saying why."""
    temporary = os.environ.get("TMPDIR") or os.environ.get("TEMP") or "/tmp"  # tempfile would pass a full one over
    with suppress(OSError):
        return any(shutil.disk_usage(place).free < _FULL_BYTES for place in (".", temporary))
    return False

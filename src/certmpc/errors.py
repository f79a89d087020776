"""The failures that reach a user as a message and an exit code, never as a traceback."""

from pathlib import Path

# A full disk in the words of POSIX, Windows and Zig. A program's exit code does not tell it from another failure.
_FULL_WORDS = ("No space left", "quota exceeded", "not enough space", "NoSpaceLeft", "DiskQuota")


class CertmpcError(Exception):
    """The work could not be done, for a reason that the message names.

    Example:
        >>> try:
        ...     certmpc.load_bundle("nowhere")
        ... except certmpc.CertmpcError as error:
        ...     print(error)
        nowhere: not a bundle: there is no such folder
    """

    exit_code = 1


class InputError(CertmpcError, ValueError):
    """A file or an argument is wrong. The message names the file, the key or row, and the cause.

    Example:
        >>> try:
        ...     design.replace(horizn=5)
        ... except certmpc.InputError as error:
        ...     print(error)
        horizn: unknown key; did you mean 'horizon'?
    """

    exit_code = 2


class FileError(InputError):
    """An InputError that keeps its place apart from its cause, for a caller whose user never saw that file."""

    def __init__(self, file: object, cause: str, line: int | None = None) -> None:
        super().__init__(file, cause, line)
        self.file = Path(str(file))
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}:{self.line}"
        return f"{place}: {self.cause}"


class DiskFullError(CertmpcError):
    """Another program, such as the compiler, found no room for what it writes."""


class ExpressionError(Exception):
    """A cause, without its place. It reaches a user as an InputError: the reader of the file adds the key."""


def program_failure(lead: str, output: str) -> CertmpcError:
    """The error for another program that failed, from what it printed. The message ends with the last of that."""
    kind = DiskFullError if any(words in output for words in _FULL_WORDS) else CertmpcError
    return kind(lead + output.strip()[-4000:])

"""python compile_once.py CACHE SECONDS COMPILER ARGUMENTS: a compiler that remembers its object files.

A file that needs more than SECONDS of processor time fails, and that is remembered too.
"""

import hashlib
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

TOO_SLOW = "the compiler ran out of time"


def run(cache: Path, seconds: int, command: list[str]) -> int:
    if "-c" not in command:
        return subprocess.call(command)
    *compiler, _, source, _, output = command
    text = subprocess.run([*compiler, "-E", "-P", source], stdout=subprocess.PIPE, check=True).stdout
    options = [word for word in compiler[1:] if not word.startswith("-isystem")]  # the text has what they found
    known = cache / hashlib.sha256(repr(options).encode() + text).hexdigest()
    given_up = known.with_suffix(f".over-{seconds}-s")
    cache.mkdir(parents=True, exist_ok=True)
    if not known.exists() and not given_up.exists():
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        if (status := subprocess.call(command)) == 0:
            Path(shutil.copyfile(output, known.with_suffix(f".{os.getpid()}"))).replace(known)
        elif resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime < 0.9 * seconds:
            return status
        else:
            given_up.touch()
    if not known.exists():
        print(TOO_SLOW, file=sys.stderr)
        return 1
    shutil.copyfile(known, output)
    return 0


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]))

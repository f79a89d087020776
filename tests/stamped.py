"""For the tests of stamps: another certmpc to edit, and a tracer that sees what a stage really uses."""

import os
import shutil
import sys
from fnmatch import fnmatchcase
from functools import cache
from itertools import starmap
from unittest import mock

from projects import inside
from support import ROOT

from certmpc import console
from certmpc.data.workers import Workers
from certmpc.project import Project
from certmpc.stages import run_in
from certmpc.stamps.recipes import LEFT_OUT, used_by
from certmpc.upgrade.template import COPIED

_listeners = []
sys.addaudithook(lambda event, arguments: [listener(event, arguments) for listener in _listeners])


def installed_copy(site):
    """The folder of its package, and the environment in which Python finds that first."""
    unwanted = shutil.ignore_patterns("__pycache__", "firmware")
    shutil.copytree(ROOT / "src", site, ignore=unwanted)
    for name in (*COPIED, "deploy"):
        (target := site / "certmpc" / "_template" / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, target, ignore=unwanted)
        else:
            shutil.copyfile(ROOT / name, target)
    return site / "certmpc", {"PYTHONPATH": str(site)}


def append(path, text):
    with path.open("a") as stream:
        stream.write(text)


@cache
def _name(path):
    """That of a file of certmpc in a stamp, or None."""
    for folder in ("src/certmpc/", "src/", ""):
        if path.startswith(prefix := f"{ROOT}/{folder}") and (folder or path.startswith(f"{ROOT}/deploy/")):
            return path.removeprefix(prefix)
    return None


def run_traced(folder, stage):
    """Returns the files whose functions the stage called, or that it read or compiled; and those its stamp lacks.

    What is done on behalf of a module that the stamp leaves out on purpose does not count, nor does importing.
    """
    stamped, seen = set(used_by(Project(folder), stage).files), set()

    @cache
    def left_out(name):
        return name == "stages/__init__.py" or any(fnmatchcase(name, pattern) for pattern in LEFT_OUT[stage])

    def note(path, frame):
        name = _name(path)
        if name is None or name in seen or left_out(name):
            return
        while frame and name not in stamped:
            caller = _name(frame.f_code.co_filename)
            if "importlib._bootstrap" in frame.f_code.co_filename:
                return
            if caller == "stages/__init__.py":
                break
            if caller and left_out(caller) and frame.f_code is not console._logged.__code__:  # it only passes items on
                return
            frame = frame.f_back
        seen.add(name)

    def listen(event, arguments):
        paths = {"open": arguments[:1], "subprocess.Popen": arguments[1:2] and arguments[1]}.get(event, ())
        for path in paths:
            if isinstance(path, str | os.PathLike) and os.path.splitext(path)[1] not in ("", ".py", ".pyc"):  # noqa: PTH122
                note(os.fspath(path), sys._getframe(2))

    in_this_process = mock.patch.object(Workers, "map", lambda _, function, jobs: starmap(function, jobs))
    with inside(folder), in_this_process:
        _listeners.append(listen)
        sys.settrace(lambda frame, *_: note(frame.f_code.co_filename, frame))
        try:
            run_in(folder, stage)
        finally:
            sys.settrace(None)
            _listeners.clear()
    return seen, seen - stamped

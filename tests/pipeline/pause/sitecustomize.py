"""Holds a Python process at a chosen moment, so that a fault strikes exactly there. `projects.paused` uses it.

A moment is a list of steps that happen in order. A step is "call FUNCTION", "return FUNCTION", or an audit event
with a pattern for its arguments, such as "os.rename manifest.json". An event comes just before its action.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

PAUSE = json.loads(os.environ["PAUSE"])
STEPS = [step.split(" ", 1) for step in PAUSE["steps"]]


def on_event(event, arguments):
    if STEPS and event == STEPS[0][0] and re.search(STEPS[0][1], str(arguments[:2])):
        advance()


def on_call(frame, event, _):
    if STEPS and [event, frame.f_code.co_name] == STEPS[0]:
        advance()


def advance():
    del STEPS[0]
    sys.setprofile(on_call if STEPS and STEPS[0][0] in ("call", "return") else None)
    if not STEPS:
        hold(Path(PAUSE["folder"]))


def hold(folder):
    (folder / f"held-{os.getpid()}").touch()
    while folder.exists() and not (folder / "released").exists():
        time.sleep(0.01)


if os.environ.get("DVC_STAGE") == PAUSE["stage"]:
    sys.addaudithook(on_event)

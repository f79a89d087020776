"""The Kalman filter of a problem with an `observer` section, in C. docs/observer.md describes it.

sources, templates   NAME_observer.h and NAME_observer.c
sensors              what the sensors of a plant read
host                 the C, compiled for this machine and called on arrays
"""

from certmpc.observer.sensors import measure
from certmpc.observer.sources import observer_sources

__all__ = ["measure", "observer_sources"]

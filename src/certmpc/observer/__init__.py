"""The Kalman filter of a problem with an `observer` section, in C. docs/observer.md describes it.

design               the section as numbers: the gains, and the targets that leave no offset
sources, templates   NAME_observer.h and NAME_observer.c
view                 what the templates are given
sensors              what the sensors of a plant read
host                 the C, compiled for this machine and called on arrays
"""

from certmpc.observer.sensors import design_of, measure
from certmpc.observer.sources import observer_sources

__all__ = ["design_of", "measure", "observer_sources"]

"""Compile a linear parameter-varying MPC into C that certifies each input by its duality gap.

The names below are the Python API; docs/api.md says which of their members are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from certmpc.codegen.host import Status, Steps
from certmpc.errors import CertmpcError, InputError
from certmpc.exact.solver import Solutions, solve
from certmpc.exports import ON_FIRST_USE
from certmpc.moved import answer_to_old_names
from certmpc.problem import Problem, load_problem
from certmpc.release.bundle import Bundle, load_bundle

__all__ = [
    "Bundle",
    "CertmpcError",
    "Check",
    "Design",
    "InputError",
    "Learner",
    "MinMaxLearner",
    "Observer",
    "Params",
    "Probe",
    "Problem",
    "Run",
    "Shares",
    "Simulation",
    "Solutions",
    "Status",
    "Steps",
    "Structure",
    "Target",
    "UnboundedError",
    "build_draft",
    "build_image",
    "choose_accuracy",
    "ecu",
    "export_fmu",
    "find_toolchain",
    "load_bundle",
    "load_problem",
    "measure",
    "profile",
    "run_stage",
    "solve",
    "static_bound",
]

answer_to_old_names()

if TYPE_CHECKING:
    from certmpc import ecu
    from certmpc.advice.choice import choose_accuracy
    from certmpc.api.design import Check, Design
    from certmpc.api.simulation import Run, Simulation
    from certmpc.controller.probe import Probe
    from certmpc.data.sampling import Shares
    from certmpc.draft import build_draft
    from certmpc.ecu.bound.operations import UnboundedError
    from certmpc.ecu.bound.search import static_bound
    from certmpc.ecu.image import build_image
    from certmpc.ecu.profiler import profile
    from certmpc.ecu.toolchain import Target, find_toolchain
    from certmpc.export.fmu import export_fmu
    from certmpc.observer.host import Observer
    from certmpc.observer.sensors import measure
    from certmpc.paper.minmax import MinMaxLearner
    from certmpc.policy.structure import Structure
    from certmpc.project import Params
    from certmpc.stages import run_stage
    from certmpc.training.learner import Learner
else:

    def __getattr__(name: str) -> object:
        if name == "ecu":
            return import_module("certmpc.ecu")
        if name not in ON_FIRST_USE:
            raise AttributeError(f"module 'certmpc' has no attribute '{name}'")
        return getattr(import_module(f"certmpc.{ON_FIRST_USE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

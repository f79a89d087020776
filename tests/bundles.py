"""Bundles that are made without training, and their FMUs as FMPy runs them."""

import platform
from contextlib import contextmanager
from dataclasses import asdict, replace

import fmpy
import numpy as np
from fmpy.simulation import instantiate_fmu
from fmpy.validation import validate_fmu
from support import structure_of

from certmpc.checker.sources import Checker
from certmpc.codegen.sources import write_sources
from certmpc.controller import controller_sources
from certmpc.export.binaries import Platform
from certmpc.export.cmake import CMAKE_LISTS, cmake_lists
from certmpc.export.fmu import export_fmu
from certmpc.observer import observer_sources
from certmpc.release.bundle import ENCLOSED, PROVED, seal

HOST = Platform({"arm64": "aarch64", "AMD64": "x86_64"}.get(platform.machine(), platform.machine()), fmpy.system)
FLOAT_MAX = float(np.finfo(np.float32).max)


def bundle_of(problem, folder, backup=None, sources=None, pace=None):
    """By default its policy has no network, and iterates instead. With a `pace`, its entry is NAME_advance."""
    if pace:
        structure = replace(structure_of(problem, "active_set"), refinements=30, priced_rows=(), price_scales=())
        sources = controller_sources(Checker(problem), structure, backup, pace=pace)
    elif sources is None:
        structure = replace(structure_of(problem, "interior"), refinements=12, priced_rows=(), price_scales=())
        sources = controller_sources(Checker(problem), structure, backup)
        sources |= observer_sources(problem) if problem.observer else {}
    write_sources(sources | {CMAKE_LISTS: cmake_lists(problem.name, sources)}, folder)
    manifest = {"name": problem.name, "problem": problem.save(folder).name, "parameters": list(problem.columns)}
    manifest |= {"entry": "advance", "advance": asdict(pace)} if pace else {}
    return seal(folder, manifest | {"certificate": {"premises": PROVED, "model": ENCLOSED}})


def unpacked(bundle, folder, fmi, platforms=(HOST,)):
    """Export, validate and unzip."""
    file = folder / f"fmi{fmi}.fmu"
    export_fmu(bundle, file, fmi, platforms=platforms)
    assert validate_fmu(str(file)) == []
    fmpy.extract(file, folder / file.stem)
    return folder / file.stem


class Importer:
    """One instance, whose variables go by name in either version."""

    def __init__(self, folder, **options):
        self.description = fmpy.read_model_description(folder)
        self.variables = {variable.name: variable for variable in self.description.modelVariables}
        self.is_fmi2, self.log = self.description.fmiVersion == "2.0", []
        self.fmu = instantiate_fmu(str(folder), self.description, logger=self._logger, **options)

    def _logger(self, *arguments):
        self.log.append(arguments[-1].decode())

    def names(self, causality):
        return [name for name, variable in self.variables.items() if variable.causality == causality]

    def signals(self):
        """The inputs but for those that tell what the plant got."""
        return [name for name in self.names("input") if not name.endswith("_applied")]

    def start(self, values=None, time=0.0):
        if self.is_fmi2:
            self.fmu.setupExperiment(startTime=time)
        self.fmu.enterInitializationMode(**{} if self.is_fmi2 else {"startTime": time})
        self.set(values or {})
        self.fmu.exitInitializationMode()

    def set(self, values):
        references = [self.variables[name].valueReference for name in values]
        getattr(self.fmu, "setReal" if self.is_fmi2 else "setFloat64")(references, list(map(float, values.values())))

    def get(self, *names):
        variables = [self.variables[name] for name in names]
        return [getattr(self.fmu, f"get{variable.type}")([variable.valueReference])[0] for variable in variables]

    def step(self, time, size):
        return self.fmu.doStep(currentCommunicationPoint=time, communicationStepSize=size)


@contextmanager
def imported(folder, **options):
    importer = Importer(folder, **options)
    try:
        yield importer
    finally:
        importer.fmu.freeInstance()


def outputs_of(steps):
    """(N, n_inputs + 2): the inputs, the status and the gap, as an FMU gives them."""
    return np.column_stack([steps.u, steps.status, np.minimum(steps.gap, FLOAT_MAX)]).astype(float)

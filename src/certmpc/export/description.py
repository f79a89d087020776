"""An FMU's XML files: modelDescription.xml of either version, and the buildDescription.xml of FMI 3."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from certmpc.export.variables import FmuVariable, Variables
from certmpc.release.bundle import Bundle

_NOT_XML = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_STEPS = 20  # advised in each sample, since an importer may delay the outputs by a step


@dataclass(frozen=True)
class FmuModel:
    """`token` ties the description to the binaries. `units` are the C files to compile."""

    bundle: Bundle
    variables: Variables
    token: str
    units: Sequence[str]


def fmi2_files(model: FmuModel) -> dict[str, bytes]:
    root, simulation = _head(model, "2.0", guid=model.token)
    simulation.attrib |= dict.fromkeys(
        ("canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"), "true"
    )
    files = SubElement(simulation, "SourceFiles")
    for file in model.units:
        SubElement(files, "File", name=file)
    listed = SubElement(root, "ModelVariables")
    for reference, variable in enumerate(model.variables.ordered):
        scalar = SubElement(listed, "ScalarVariable", _role(variable, reference))
        SubElement(scalar, "Integer" if variable.integer else "Real", _value(variable))
    structure = SubElement(root, "ModelStructure")
    for tag in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, tag)
        for reference in _outputs(model):
            SubElement(unknowns, "Unknown", index=str(reference + 1))
    return {"modelDescription.xml": _document(root)}


def fmi3_files(model: FmuModel) -> dict[str, bytes]:
    root, simulation = _head(model, "3.0", instantiationToken=model.token)
    simulation.attrib |= dict.fromkeys(("canGetAndSetFMUState", "canSerializeFMUState", "hasEventMode"), "true")
    listed = SubElement(root, "ModelVariables")
    for reference, variable in enumerate(model.variables.ordered):
        SubElement(listed, "Int32" if variable.integer else "Float64", _role(variable, reference) | _value(variable))
    structure = SubElement(root, "ModelStructure")
    for tag in ("Output", "InitialUnknown"):
        for reference in _outputs(model):
            SubElement(structure, tag, valueReference=str(reference))

    build = Element("fmiBuildDescription", fmiVersion="3.0")
    configuration = SubElement(build, "BuildConfiguration", modelIdentifier=model.bundle.name)
    files = SubElement(configuration, "SourceFileSet", language="C99")
    for file in model.units:
        SubElement(files, "SourceFile", name=file)
    return {"modelDescription.xml": _document(root), "sources/buildDescription.xml": _document(build)}


def _head(model: FmuModel, fmi: str, **token: str) -> tuple[Element, Element]:
    """The root with all that comes before the variables, and its CoSimulation element."""
    name, dt = model.bundle.name, float(model.bundle.problem.dt)
    root = Element("fmiModelDescription", {"fmiVersion": fmi, "modelName": name, **token})
    root.attrib |= {
        "description": f"A certified model predictive controller, which samples every {dt:g} s and holds its outputs",
        "version": model.bundle.digest,
        "generationTool": f"certmpc {version('certmpc')}",
        "variableNamingConvention": "flat",
    }
    simulation = SubElement(root, "CoSimulation", modelIdentifier=name, canHandleVariableCommunicationStepSize="true")
    definitions = SubElement(root, "UnitDefinitions")
    for unit in dict.fromkeys(filter(None, (_text(variable.unit) for variable in model.variables.ordered))):
        SubElement(definitions, "Unit", name=unit)
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(100 * dt), stepSize=repr(dt / _STEPS))
    return root, simulation


def _outputs(model: FmuModel) -> list[int]:
    """None lists its dependencies, which says that it depends on every input."""
    return [i for i, variable in enumerate(model.variables.ordered) if variable.causality == "output"]


def _role(variable: FmuVariable, reference: int) -> dict[str, str]:
    return {
        "name": variable.name,
        "valueReference": str(reference),
        "description": _text(variable.description),
        "causality": variable.causality,
        "variability": {"parameter": "fixed", "output": "discrete"}.get(variable.causality, "continuous"),
    }


def _value(variable: FmuVariable) -> dict[str, str]:
    attributes = {"unit": _text(variable.unit), "start": "" if variable.start is None else repr(variable.start)}
    return {key: text for key, text in attributes.items() if text}


def _text(text: str) -> str:
    """On one line, and without the characters that XML has no way to write."""
    return " ".join(_NOT_XML.sub(" ", text).split())


def _document(root: Element) -> bytes:
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'.encode()

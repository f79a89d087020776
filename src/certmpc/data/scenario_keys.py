"""Every key of the scenario file, declared as `reader.keys` declares the problem file's."""

from collections.abc import Mapping
from typing import Annotated, Literal, Required, TypedDict

from certmpc.reader.declaration import RequiredInFile
from certmpc.reader.shapes import Matrix, Name, Positive, Value


class ScenarioKeys(TypedDict, total=False):
    duration: Annotated[Required[Positive], "In seconds."]
    initial: Annotated[
        Mapping[Name, Value],
        "state, or input_prev: its value at the start. The default is 0, or the input's bound nearest to it.",
    ]
    signals: Annotated[
        Mapping[Name, Matrix],
        "signal: a list of [time, value], or an expression of the time t, which may have step(), sign() and "
        "log.csv:column in it.",
    ]
    plant: Annotated[str, "One of the plants. The default is the problem's own model."]
    noise: Annotated[bool, "false: the sensors have no noise. The default is true."]


class TruePlantKeys(TypedDict, total=False):
    equations: Annotated[
        Required[Mapping[Name, Value]], "state: its derivative, in any form. A new name is a state of the plant's own."
    ]
    constants: Annotated[Mapping[Name, Value], "name: a number, which adds to the problem's constants or replaces one."]
    definitions: Annotated[Mapping[Name, Value], "name: an expression of anything above it."]
    noise: Annotated[Mapping[Name, Value], "state: the standard deviation of its sensor's noise."]


class ScenarioSectionKeys(TypedDict, total=False):
    """Those that a `Design` takes too. It writes them in this order."""

    plants: Annotated[Mapping[str, TruePlantKeys], "Plants that differ from the model."]
    scenarios: Annotated[Mapping[Name, ScenarioKeys], "Each is a start and the signals over time.", RequiredInFile()]


class ScenarioFileKeys(ScenarioSectionKeys, total=False):
    format: Annotated[Literal[1], "The version of this file format."]

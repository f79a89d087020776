"""The shapes that a key's value can have: each is a type for Python, with its JSON Schema for an editor."""

from collections.abc import Sequence
from os import PathLike
from typing import Annotated, TypeAlias

import numpy as np

from certmpc import limits
from certmpc.arrays import Array


class Schema:
    """Keywords of JSON Schema. With a `type` they are the whole shape; without, they narrow the Python type's."""

    def __init__(self, **keywords: object) -> None:
        self.keywords = keywords


_Scalar: TypeAlias = float | np.floating | np.integer | str
_Pair: TypeAlias = Sequence[_Scalar | None] | Array
_NUMBER = ["number", "string"]  # any number may be an expression

Value: TypeAlias = Annotated[
    _Scalar,
    "A number, or an expression with + - * / **, pi, and sin cos tan atan tanh exp log sqrt abs min max.",
    Schema(type=_NUMBER, minLength=1),
]
Positive: TypeAlias = Annotated[_Scalar, Schema(type=_NUMBER, exclusiveMinimum=0)]
NotNegative: TypeAlias = Annotated[_Scalar, Schema(type=_NUMBER, minimum=0)]
Whole: TypeAlias = Annotated[_Scalar, Schema(type=["integer", "string"], minimum=0)]
Count: TypeAlias = Annotated[Whole, Schema(minimum=1)]
Counts: TypeAlias = Annotated[
    Sequence[_Scalar] | Array,
    Schema(type="array", minItems=1, items={"type": ["integer", "string"], "minimum": 1}),
]
Wholes: TypeAlias = Annotated[
    Sequence[_Scalar] | Array,
    Schema(type="array", minItems=1, items={"type": ["integer", "string"], "minimum": 0}),
]
Values: TypeAlias = Annotated[
    Sequence[_Scalar] | Array, Schema(type="array", minItems=1, items={"type": _NUMBER, "minLength": 1})
]
Range: TypeAlias = Annotated[
    _Pair,
    Schema(type="array", minItems=2, maxItems=2, items={"type": _NUMBER, "minLength": 1}),
]
Limits: TypeAlias = Annotated[
    _Pair,
    "Numbers or signal expressions; a missing one is null, .inf or -.inf.",
    Schema(type="array", minItems=2, maxItems=2, items={"type": [*_NUMBER, "null"]}),
]
Matrix: TypeAlias = Annotated[
    _Scalar | Array | PathLike[str] | Sequence["Matrix"],
    "A list of rows, a flat list for one row or column, or a file: plant.mat:A, plant.npz:A or A.csv.",
    Schema(type=[*_NUMBER, "array"], items={"$ref": "#/definitions/matrix"}),
]
RowLimits: TypeAlias = Annotated[
    Sequence[Matrix | _Pair | None] | Array | PathLike[str] | str,
    "Numbers or signal expressions; a missing one is null, .inf or -.inf.",
    Schema(type=["array", "string"], minItems=2, maxItems=2, items={"type": [*_NUMBER, "array", "null"]}),
]
Label: TypeAlias = Annotated[str, Schema(type=["string", "number"])]
Name: TypeAlias = Annotated[
    str,
    "Letters, digits and '_', with no digit first.",
    Schema(
        type=["string", "number", "boolean", "null"],  # what YAML makes of a name such as `true`
        pattern=r"^[^\x00-@\[-\^`{-\x7f][^\x00-/:-@\[-\^`{-\x7f]*$",
        maxLength=limits.NAME_CHARACTERS,
    ),
]

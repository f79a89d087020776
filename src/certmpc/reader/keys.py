"""Every key of the problem file: its name, whether it is required, its shape and its meaning.

The readers, `certmpc schema` and the arguments of `Design` all follow this. To add a key, add it here, and use it in
its section's reader. `declaration` explains the notation, and docs/keys.md is made from the descriptions.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Required, TypeAlias, TypedDict

from certmpc import limits
from certmpc.reader.declaration import Excludes, Needs, RequiredInFile
from certmpc.reader.shapes import (
    Count,
    Counts,
    Label,
    Limits,
    Matrix,
    Name,
    NotNegative,
    Positive,
    Range,
    RowLimits,
    Schema,
    Value,
    Values,
    Whole,
    Wholes,
)

C_PREFIX = r"[A-Za-z][A-Za-z0-9_]{0,39}"

Method: TypeAlias = Literal["discrete", "euler", "rk4", "zoh", "tustin"]
Terminal: TypeAlias = Literal["invariant"]
Visibility: TypeAlias = Literal["observable", "detectable"]
Unit: TypeAlias = Annotated[Label, "A label for plots, reports and the C. Nothing is converted."]


class SoftKeys(TypedDict, total=False):
    linear: Annotated[NotNegative, "The weight of the violation."]
    quadratic: Annotated[NotNegative, "The weight of the squared violation."]
    shared: Annotated[bool, "true: the penalty is paid once, on the largest violation over all steps and rows."]


_Soft: TypeAlias = Annotated[
    Positive | SoftKeys,
    "A soft constraint: the bound may be broken, at a penalty. A number is the weight of the squared violation.",
    Schema(minProperties=1),
]
_Tolerance: TypeAlias = Annotated[
    NotNegative,
    "By how much a certified plan may break this hard bound.",
    Excludes("soft", "it is for a hard constraint, and this one is soft; remove one of the two"),
]

StepKeys = TypedDict(
    "StepKeys",
    {
        "from": Annotated[Whole, "The first step. The default is 0."],
        "to": Annotated[Whole, "The last step, which is included. The default is the horizon's last."],
        "every": Annotated[Count, "The distance between two steps. The default is 1."],
    },
    total=False,
)
_Steps: TypeAlias = Annotated[Wholes | StepKeys, "The steps k = 0..T-1 at which the bounds hold. The default is all."]
_BESIDE_BOUNDS = Needs("bounds", "there are no 'bounds' for it to apply to")
Soft: TypeAlias = Annotated[_Soft, Needs("bounds", "there are no 'bounds' to soften")]
Tolerance: TypeAlias = Annotated[_Tolerance, _BESIDE_BOUNDS]
Steps: TypeAlias = Annotated[_Steps, _BESIDE_BOUNDS]
SampledValues: TypeAlias = Annotated[
    Values,
    "In place of range: samples and episodes use only these.",
    Excludes("range", "give either 'range' or 'values', not both"),
]
SampledAround: TypeAlias = Annotated[
    Value,
    "An expression of the states. The range is then the distance from it, in samples and episodes.",
    Needs("range", "it needs a 'range', which is the distance from it"),
]


class StateKeys(TypedDict, total=False):
    range: Annotated[
        Range,
        "[low, high]: where the controller must work. It is where points are sampled, and no constraint.",
        RequiredInFile(unless=("values",)),
    ]
    values: SampledValues
    around: SampledAround
    wraps: Annotated[
        bool,
        "true: it is an angle, whose period is its range's width. The observer and its reference take the short way "
        "round.",
    ]
    bounds: Annotated[Limits, "[lower, upper]: a constraint at each predicted step."]
    steps: Steps
    soft: Soft
    tolerance: Tolerance
    uncertainty: Annotated[
        NotNegative,
        "The most by which its true next value differs from the model's. Hard limits are tightened to hold against it.",
    ]
    unit: Unit


class InputKeys(TypedDict, total=False):
    bounds: Annotated[Limits, "[lower, upper], which every applied input keeps."]
    steps: Steps
    rate: Annotated[
        Positive | Limits, "The largest change in one step (slew rate), or [down, up]: numbers or signal expressions."
    ]
    range: Annotated[Range, "[low, high] of its past values. The default is the bounds."]
    target: Annotated[Value, "The value from which R weighs its distance: a signal expression. The default is 0."]
    delay: Annotated[
        NotNegative,
        "Dead time: the steps that it takes to reach the plant. A fraction needs zoh.",
        Schema(maximum=limits.DELAY),
    ]
    accuracy: Annotated[Positive, "A certified u_0 is within this of the optimal one, in the input's own units."]
    unit: Unit


class VariableKeys(TypedDict, total=False):
    bounds: Annotated[Limits, "[lower, upper]."]
    unit: Unit


_RANGE = "[low, high] of its values. It is where points are sampled, and no constraint."


class _SampledKeys(TypedDict, total=False):
    values: SampledValues
    around: SampledAround
    preview: Annotated[bool, "true: it has a value for each step of the horizon. Otherwise one value is held."]
    change: Annotated[
        NotNegative,
        "A preview is sampled as a walk, with steps of at most this size.",
        Needs("preview", "it says how a preview is sampled; add 'preview: true', or remove it", true=True),
        Excludes("values", "a walk would leave the 'values'; remove one of the two"),
    ]
    unit: Unit


class SignalKeys(_SampledKeys, total=False):
    """Of a disturbance or a reference."""

    range: Annotated[Range, _RANGE, RequiredInFile(unless=("values",))]


_FromKeys = TypedDict(
    "_FromKeys",
    {
        "from": Annotated[
            Value,
            "Quasi-LPV: an expression of the present states, which is held over the horizon. It is then no parameter.",
            Excludes("range", "its range follows from those of the states; remove 'range'"),
            Excludes("values", "its values follow from those of the states; remove 'values'"),
            Excludes("preview", "it is held over the horizon; remove 'preview'"),
        ]
    },
    total=False,
)


class SchedulingKeys(_SampledKeys, _FromKeys, total=False):
    range: Annotated[Range, _RANGE, RequiredInFile(unless=("values", "from"))]


class TableKeys(TypedDict, total=False):
    at: Annotated[Required[Matrix], "The points of the argument, rising or falling."]
    values: Annotated[Required[Matrix], "The value at each point."]


_Factor: TypeAlias = Annotated[Matrix, Excludes("equations", "give either 'equations' or matrices, not both")]


class DynamicsKeys(TypedDict, total=False):
    method: Annotated[
        Method,
        "discrete: the right side is the next state. Any other: it is the derivative, and this is how it is "
        "discretised; zoh is exact.",
        RequiredInFile(),
    ]
    equations: Annotated[
        Mapping[Name, Value],
        "state: its right side, affine in the states, inputs and disturbances.",
        Schema(minProperties=1),
    ]
    A: Annotated[_Factor, "The factor of the states: states x states.", RequiredInFile(unless=("equations",))]
    B: Annotated[_Factor, "The factor of the inputs: states x inputs.", RequiredInFile(unless=("equations",))]
    E: Annotated[_Factor, "The factor of the disturbances: states x disturbances. The default is zero."]
    offset: Annotated[_Factor, "A constant term for each state. The default is zero."]
    grid: Annotated[
        Mapping[Name, Matrix],
        "scheduling variable: its points. A, B, E and offset may then have a matrix for each point.",
        Schema(minProperties=1, maxProperties=limits.GRID_VARIABLES),
        Excludes("equations", "a grid needs the matrices A and B, not 'equations'; those can use tables"),
    ]


class TransferKeys(TypedDict, total=False):
    num: Annotated[Required[Matrix], "The numerator's coefficients, the highest power of s first."]
    den: Annotated[Required[Matrix], "The denominator's coefficients, the highest power of s first."]
    delay: Annotated[NotNegative, "The dead time, in seconds. The default is 0."]
    discrete: Annotated[bool, "true: num and den are polynomials in z, at the sample time dt."]


class CostKeys(TypedDict, total=False):
    Q: Annotated[Required[Matrix], "The weight of the outputs' errors. A scalar, a diagonal or a matrix."]
    R: Annotated[
        Required[Matrix], "The weight of the inputs' distance from their targets. A scalar, a diagonal or a matrix."
    ]
    R_rate: Annotated[Matrix, "The weight of the inputs' changes. A scalar, a diagonal or a matrix."]
    Q_terminal: Annotated[
        Matrix, "Q at the last step, or lqr for the solution of the Riccati equation.", Schema(examples=["lqr"])
    ]
    linear: Annotated[Value, "An expression that is added to the cost at each step."]
    linear_terminal: Annotated[Value, "An expression of the last predicted state, which is added to the cost once."]


_ONE_KIND = "give only one of 'expr', 'matrix' and 'norm'"


class TerminalConstraintKeys(TypedDict, total=False):
    name: Annotated[Label, "What messages, plots and reports call it."]
    expr: Annotated[Value, "Affine in the states, inputs and disturbances.", RequiredInFile(unless=("matrix", "norm"))]
    matrix: Annotated[
        Matrix,
        "In place of expr: a row of factors for each constraint.",
        Needs("of", "say what its columns multiply, as in 'of: [x, v]'"),
        Excludes("expr", _ONE_KIND),
    ]
    of: Annotated[Values, "The names that the matrix's columns multiply.", Needs("matrix", "there is no 'matrix'")]
    bounds: Annotated[
        RowLimits,
        "[lower, upper]. With a matrix, each is one limit for all rows, a list with one for each, or a file.",
        RequiredInFile(unless=("norm",)),
    ]
    norm: Annotated[
        Range,
        "In place of expr: [a, b], whose length is limited. A polygon inside the circle stands for it.",
        Needs("at_most", "give its limit as 'at_most'"),
        Excludes("expr", _ONE_KIND),
        Excludes("matrix", _ONE_KIND),
        Excludes("bounds", "its limit is 'at_most'; remove 'bounds'"),
    ]
    at_most: Annotated[Value, "The limit of the norm: an affine expression.", Needs("norm", "there is no 'norm'")]
    sides: Annotated[Whole, "Of the polygon. The default is 8.", Schema(minimum=3), Needs("norm", "there is no 'norm'")]
    soft: _Soft
    tolerance: _Tolerance


class ConstraintKeys(TerminalConstraintKeys, total=False):
    steps: _Steps


class MeasurementKeys(TypedDict, total=False):
    noise: Annotated[Required[Positive], "The standard deviation of its noise."]
    expr: Annotated[
        Value,
        "What it measures: affine in the states, the disturbances and the inputs that were last applied, with factors "
        "that may depend on scheduling. The default is its name.",
    ]
    every: Annotated[
        Count,
        "It arrives at each n-th step, and is NaN between. The default is 1.",
        Schema(maximum=limits.SAMPLE_SPACING),
    ]
    delay: Annotated[
        Whole,
        "The steps by which it is old when it arrives. Its limit holds for all sensors' delays together.",
        Schema(maximum=limits.LATE_SAMPLES),
    ]
    unit: Unit


class UnknownKeys(TypedDict, total=False):
    """Of a disturbance that the observer estimates."""

    drift: Annotated[
        Positive, "The standard deviation of its change in a step. The default is 1% of its range's width."
    ]


class ObserverKeys(TypedDict, total=False):
    measurements: Annotated[
        Required[Mapping[Name, MeasurementKeys]],
        "The sensors. Each is named after a state, an output, a definition or a disturbance, or has an expr.",
        Schema(minProperties=1, maxProperties=limits.SIGNALS),
    ]
    unknown: Annotated[
        Sequence[str] | Mapping[str, UnknownKeys],
        "The disturbances that are estimated: a list of names, or name: {drift: ...}. The caller gives the others.",
        Schema(uniqueItems=True),
    ]
    process_noise: Annotated[
        Mapping[Name, NotNegative | None],
        "state: the standard deviation of its unexplained change in a step, which may be 0. The default is 0.1% of "
        "its range's width.",
    ]
    require: Annotated[
        Visibility,
        "observable: the sensors must see every mode, at any scheduling. detectable: a mode that decays may be hidden. "
        "The default is observable, but in a part of the scheduling's range.",
    ]
    confidence: Annotated[
        Positive,
        "Hard limits are tightened so that, under the sensors' noise, each holds at a step with this probability.",
        Schema(maximum=1),
    ]
    offset_free: Annotated[
        bool,
        "true, the default: the cost is measured from the steady state that holds the references against the "
        "disturbances. false: it stays as it is written.",
    ]


class ProblemKeys(TypedDict, total=False):
    """The top of the file. `Design` writes the sections in this order."""

    format: Annotated[Literal[1], "The version of this file format.", Schema(enum=[1, "1"])]
    name: Annotated[
        Required[str],
        "The prefix of the C symbols: up to 40 ASCII letters, digits and '_', a letter first.",
        Schema(pattern=f"^{C_PREFIX}$"),
    ]
    dt: Annotated[Positive, "The sample time, in seconds.", RequiredInFile()]
    horizon: Annotated[Required[Count], "The number of predicted steps.", Schema(maximum=limits.HORIZON)]
    control_horizon: Annotated[
        Count | Counts,
        "Move blocking. n: the inputs are free at the first n steps, and then held. A list: they are held over blocks "
        "of these lengths, of which the last reaches to the end. The plan still has a value for every step.",
    ]
    terminal: Annotated[
        Terminal,
        "invariant: certmpc adds the terminal cost and set, and with references an artificial steady state, that keep "
        "the problem feasible for ever once it is feasible.",
    ]
    t_max: Annotated[
        Positive,
        "How far above the optimal cost a certified plan may be, in units of the cost. Without it, certmpc chooses "
        "it, t_rel and each missing tolerance.",
    ]
    t_rel: Annotated[
        NotNegative, "A share of the optimal cost that is allowed on top of t_max. The default is 0.", Schema(maximum=1)
    ]
    constants: Annotated[Mapping[Name, Value], "name: a number, or an expression of the constants above it."]
    tables: Annotated[
        Mapping[Name, TableKeys],
        "Look-up tables of scheduling, used as name(v). They are linear between their points, and held beyond them.",
        Schema(maxProperties=limits.TABLES),
    ]
    states: Annotated[
        Mapping[Name, StateKeys],
        "The plant's states, in the order of the matrices' rows.",
        Schema(minProperties=1, maxProperties=limits.STATES),
        RequiredInFile(unless=("transfer",)),
        Needs("dynamics", "they need 'dynamics'"),
    ]
    inputs: Annotated[
        Required[Mapping[Name, InputKeys]],
        "What the controller chooses, in the order of B's columns.",
        Schema(minProperties=1, maxProperties=limits.INPUTS),
    ]
    variables: Annotated[
        Mapping[Name, VariableKeys],
        "Decisions that are made once for the whole horizon, for outputs, targets and constraints.",
        Schema(maxProperties=limits.INPUTS - 1),
    ]
    scheduling: Annotated[
        Mapping[Name, SchedulingKeys],
        "Known signals that change the model (LPV, gain scheduling), such as a speed.",
        Schema(maxProperties=limits.SCHEDULING),
    ]
    disturbances: Annotated[
        Mapping[Name, SignalKeys],
        "Inputs that the controller cannot choose, in the order of E's columns.",
        Schema(maxProperties=limits.SIGNALS),
    ]
    transfer: Annotated[
        Mapping[Name, Mapping[Name, TransferKeys]],
        "signal: its transfer function from each of some inputs and disturbances. It is used like a state.",
        Schema(maxProperties=limits.SIGNALS),
    ]
    definitions: Annotated[Mapping[Name, Value], "name: an expression of anything above it."]
    dynamics: Annotated[
        DynamicsKeys,
        "The model: either equations, or A x + B u + E w + offset.",
        RequiredInFile(unless=("transfer",)),
        Needs("states", "it needs 'states'"),
    ]
    outputs: Annotated[
        Sequence[str] | Mapping[Name, Value],
        "What Q weighs: a list of names, or name: expression. The default is all states and transfer signals.",
        Schema(minItems=1, maxItems=limits.SIGNALS, uniqueItems=True, minProperties=1, maxProperties=limits.SIGNALS),
    ]
    references: Annotated[Mapping[Name, SignalKeys], "The outputs that follow a reference. The others are driven to 0."]
    cost: Annotated[Required[CostKeys], "The weights of what is minimised."]
    constraints: Annotated[Sequence[ConstraintKeys], "Limits on expressions, at each step."]
    terminal_constraints: Annotated[
        Sequence[TerminalConstraintKeys], "A terminal set: limits on expressions of the last predicted state."
    ]
    observer: Annotated[
        ObserverKeys, "A Kalman filter that estimates the states, and unknown disturbances, from sensors."
    ]

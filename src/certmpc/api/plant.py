"""A state-space model as keys of the problem file. Any object with the right attributes is one."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from certmpc.api.labels import in_order
from certmpc.api.values import Labelled, plain
from certmpc.arrays import Array
from certmpc.errors import InputError
from certmpc.exact.points import is_by_position
from certmpc.io.document import suggestion
from certmpc.reader.matrices import describe_shape

_LETTERS = {"state": "x", "input": "u", "output": "y"}  # of python-control's labels for signals without a name
_DIFFERENCED = 1e-4  # by so much, the finite differences of control.linearize may miss that an output is a state


class StateSpace(Protocol):
    """As in python-control and SciPy. The first also has `state_labels`, `input_labels` and `output_labels`."""

    @property
    def A(self) -> Any: ...
    @property
    def B(self) -> Any: ...
    @property
    def C(self) -> Any: ...
    @property
    def D(self) -> Any: ...
    @property
    def dt(self) -> Any: ...


class TransferFunction(Protocol):
    """As in python-control and SciPy. `api.transfer` reads it."""

    @property
    def num(self) -> Any: ...
    @property
    def den(self) -> Any: ...


PlantLike: TypeAlias = (
    StateSpace | TransferFunction | tuple[ArrayLike, ...]
)  # (A, B, C, D, dt), or its first two or more


@dataclass(frozen=True)
class Names:
    """Those of one kind of signal. Unless `own`, they are x0, x1, ... for want of better."""

    kind: str
    names: list[str]
    own: bool
    of_a_frame: bool = False

    @staticmethod
    def of(plant: object, kind: str, count: int, frames: list[str] | None = None) -> "Names":
        """`frames` are the labels that the plant's matrices have as DataFrames."""
        numbered = [f"{_LETTERS[kind]}[{i}]" for i in range(count)]
        labels = list(getattr(plant, f"{kind}_labels", None) or frames or numbered)
        names = [_as_name(label) for label in labels]
        for i, name in enumerate(names):
            if (first := names.index(name)) < i:
                raise InputError(f"plant: the {kind}s '{labels[first]}' and '{labels[i]}' would both be '{name}'")
        own = not all(re.fullmatch(r"(.*_)?[xuy]\[\d+\]", label) for label in labels)
        return Names(kind, names, own, of_a_frame=bool(frames))

    def matched(self, needed: Mapping[str, str], spare: Collection[str] = ()) -> list[str]:
        """The user's name for each of these. `needed` maps those that must be found to their key in the file.

        They go by name, or in order if the plant has no names and the user gives others.
        """
        given = [*needed, *spare]
        by_name = set(needed) <= set(self.names) and (set(self.names) <= set(given) or not spare)
        foreign = self.of_a_frame and is_by_position(self.names, given[: len(self.names)], f"plant's {self.kind}s")
        if (foreign or not self.own) and not by_name:
            if not len(needed) <= len(self.names) <= len(given):
                raise InputError(
                    f"{self.kind}s: the plant has {len(self.names)}, and {len(given)} are given: {', '.join(given)}"
                )
            return given[: len(self.names)]
        for name, key in needed.items():
            if name not in self.names:
                hint = suggestion(name, self.names) or f"; it has {', '.join(self.names)}"
                raise InputError(f"{key}: the plant has no such {self.kind}{hint}")
        for name in self.names:
            if name not in given:
                other = ", here or under 'disturbances'" if self.kind == "input" else ""
                raise InputError(f"{self.kind}s: the plant's {self.kind} '{name}' needs an entry{other}")
        return self.names


@dataclass(frozen=True)
class LinearPlant:
    """`dt` is python-control's: 0 if continuous, the sample time or True if discrete, None if that is not known."""

    a: Array
    b: Array
    readout: Array  # [C D]; without rows, the outputs are the states
    dt: float | None
    states: Names
    inputs: Names
    outputs: Names

    @staticmethod
    def of(plant: PlantLike) -> "LinearPlant":
        dt = getattr(plant, "dt", None)
        if any(kind.__name__ == "lti" for kind in type(plant).__mro__):  # SciPy's continuous systems have no dt
            dt = 0
        if isinstance(plant, tuple) and 2 <= len(plant) <= 5:
            given = dict(zip("ABCD", plant, strict=False))
            dt = plant[4] if len(plant) == 5 else None
        elif all(hasattr(plant, key) for key in "ABCD"):
            given = {key: getattr(plant, key) for key in "ABCD"}
        else:
            raise InputError(
                "plant: expected a StateSpace, a transfer function, or a tuple from (A, B) up to (A, B, C, D, dt), "
                f"found a {type(plant).__name__}; control.linearize() makes one, and Design.load() reads a file"
            )
        dt = plain(dt, "plant.dt")
        if dt is not None and not (isinstance(dt, int | float) and dt >= 0):
            raise InputError(
                f"plant.dt: expected the sample time in seconds, or 0 for a continuous plant; found {dt!r}"
            )
        cells, labels = _by_labels({key: plain(value, f"plant.{key}") for key, value in given.items()})
        numbers = {key: _numbers(key, value) for key, value in cells.items()}
        n = len(np.atleast_1d(numbers["A"]))
        if not n:
            raise InputError("plant: it has no states")
        a, b = _shaped("A", numbers["A"], n, n), _shaped("B", numbers["B"], n, None)
        c = _shaped("C", numbers.get("C", np.zeros((0, n))), None, n)
        d = numbers.get("D", np.zeros(()))
        d = _shaped("D", d, len(c), b.shape[1]) if d.ndim or d else np.zeros((len(c), b.shape[1]))
        counts = zip(_LETTERS, (n, b.shape[1], len(c)), labels, strict=True)
        return LinearPlant(a, b, np.hstack([c, d]), dt, *(Names.of(plant, *own) for own in counts))

    def stated_in(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The user's keys, with this plant's dynamics and outputs."""
        signals = ("states", "inputs", "disturbances", "references")
        given = {key: {unbracketed(name): entry for name, entry in section_of(keys, key).items()} for key in signals}
        states = self.states.matched({name: f"states.{name}" for name in given["states"]})
        columns = self.inputs.matched({name: f"inputs.{name}" for name in given["inputs"]}, given["disturbances"])
        inputs = [name for name in columns if name in given["inputs"]]
        given["states"] = {name: given["states"][name] for name in states}
        given["inputs"] = {name: given["inputs"][name] for name in inputs}

        def part(names: Collection[str]) -> Array:
            """A disturbance that is no input of the plant, such as a moving limit, has a column of zeros."""
            return self.b @ np.array([[column == name for name in names] for column in columns])

        matrices = {"A": self.a, "B": part(inputs)}
        if len(inputs) < len(columns):
            matrices["E"] = part(given["disturbances"])
        dynamics = section_of(keys, "dynamics")
        for key in (*matrices, "equations", "grid"):
            if dynamics.get(key) is not None:
                raise InputError(f"dynamics.{key}: the plant gives the model already; leave out one of the two")
        dynamics = {"method": None} | plain(matrices) | dynamics | {"method": self._method(dynamics.get("method"))}

        outputs, definitions = self._outputs([*states, *columns], given["references"])
        for name in definitions.keys() & section_of(keys, "definitions").keys():
            raise InputError(f"definitions.{name}: the name is already used by an output of the plant")
        chosen = keys.get("outputs") or outputs
        filled = {
            "dt": self.dt if keys.get("dt") is None and self.dt is not True else None,
            "definitions": definitions | section_of(keys, "definitions"),
            "dynamics": dynamics,
            "outputs": [unbracketed(str(name)) for name in chosen] if isinstance(chosen, list) else chosen,
        }
        return {**keys, **{key: value for key, value in (given | filled).items() if value}}

    def require_sample_time(self, dt: float) -> None:
        require_sample_time(self.dt, dt)

    def _method(self, stated: object) -> object:
        if self.dt is None and stated is None:
            raise InputError(
                "dynamics.method: the plant does not say whether it is continuous or discrete; "
                "add dynamics={'method': 'zoh'} for the first, or dynamics={'method': 'discrete'}"
            )
        if self.dt is not None and stated is not None and (str(stated).lower() == "discrete") != bool(self.dt):
            kind = "discrete" if self.dt else "continuous"
            raise InputError(f"dynamics.method: '{stated}' does not suit the plant, which is {kind}")
        return stated or ("discrete" if self.dt else "zoh")

    def _outputs(self, signals: Sequence[str], references: Collection[str]) -> tuple[list[str], dict[str, str]]:
        """Their names, and definitions of them. One that has no name and is just a state goes by the state's."""
        outputs: list[str] = []
        definitions = {}
        for name, row in zip(self.outputs.names, self.readout, strict=True):
            nearest = signals[int(np.argmax(np.abs(row[: len(self.a)])))]
            is_meant = nearest == name or (nearest in references and not self.outputs.own and name not in references)
            is_near = np.abs(row - [signal == nearest for signal in signals]).max() <= _DIFFERENCED
            expression = nearest if is_meant and is_near else _combination(row, signals)
            unnamed = not self.outputs.own and name not in references
            if expression == name or (unnamed and expression in signals[: len(self.a)] and expression not in outputs):
                outputs.append(expression)
            elif name in signals:
                raise InputError(f"plant: the output '{name}' has the name of a state or an input, but is {expression}")
            else:
                outputs.append(name)
                definitions[name] = expression
        return outputs, definitions


def require_sample_time(own: float | None, dt: float) -> None:
    """`own` is the plant's. They may differ by a rounding to float32."""
    if own and own is not True and not math.isclose(dt, own, rel_tol=2.0**-23):
        raise InputError(f"dt: {dt:.9g} is not the discrete plant's sample time, {own:.9g}; leave it out")


def _by_labels(matrices: dict[str, Any]) -> tuple[dict[str, Any], list[list[str] | None]]:
    """The matrices with their labelled axes in one order, and those labels of the states, inputs and outputs."""

    def first(*axes: tuple[str, str]) -> list[str] | None:
        frames = {
            key: matrix for key, matrix in matrices.items() if isinstance(matrix, Labelled) and np.ndim(matrix) == 2
        }
        return next(filter(None, (getattr(frames[key], axis) for key, axis in axes if key in frames)), None)

    states = first(("A", "columns"), ("A", "rows"), ("C", "columns"), ("B", "rows"))
    inputs = first(("B", "columns"), ("D", "columns"))
    outputs = first(("C", "rows"), ("D", "rows"))
    axes = {"A": (states, states), "B": (states, inputs), "C": (outputs, states), "D": (outputs, inputs)}
    ordered = {key: in_order(m, axes[key][0], axes[key][1] or [], f"plant.{key}") for key, m in matrices.items()}
    return ordered, [states, inputs, outputs]


def unbracketed(label: str) -> str:
    return re.sub(r"\[(\d+)\]", r"\1", label)


def _as_name(label: str) -> str:
    return re.sub(r"\W+|^(?=\d)", "_", unbracketed(label))


def section_of(keys: Mapping[str, Any], key: str) -> dict[str, Any]:
    section = keys.get(key) or {}
    if not isinstance(section, dict):
        raise InputError(f"{key}: expected a mapping of the form 'name: value'")
    return section


def _numbers(key: str, cells: Any) -> Array:
    try:
        numbers = np.array(cells, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"plant.{key}: expected a matrix of numbers; one with expressions goes under 'dynamics'")
    return numbers


def _shaped(key: str, numbers: Array, rows: int | None, columns: int | None) -> Array:
    """A flat list may stand for a single row or column. None is any size."""
    flat = numbers.reshape(-1, 1), numbers.reshape(1, -1)
    for matrix in flat if numbers.ndim < 2 else [numbers]:
        if matrix.ndim == 2 and rows in (None, matrix.shape[0]) and columns in (None, matrix.shape[1]):
            return matrix
    expected = f"{'outputs' if rows is None else rows} x {'inputs' if columns is None else columns}"
    raise InputError(f"plant.{key}: wrong shape: expected {expected}, found {describe_shape(numbers)}")


def _combination(factors: Array, names: Sequence[str]) -> str:
    """As `x - 0.5 * v`."""
    terms = [
        ("- " if factor < 0 else "+ ") + (name if abs(factor) == 1 else f"{abs(factor)!r} * {name}")
        for factor, name in zip(plain(factors), names, strict=True)
        if factor
    ]
    return re.sub(r"^\+ |(?<=^-) ", "", " ".join(terms)) or "0"

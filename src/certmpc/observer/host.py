"""An observer's C, compiled for this machine and run in many loops at once."""

import ctypes
from collections.abc import Mapping, Sequence

import numpy as np

from certmpc.arrays import Array
from certmpc.codegen.host import load_sources
from certmpc.ctext.render import render
from certmpc.errors import InputError
from certmpc.exact.points import as_problem, check_shape
from certmpc.model.problem import Problem
from certmpc.observer.sensors import design_of
from certmpc.observer.sources import SUFFIXES, observer_sources, parameter_fields


class Observer:
    """The observer's C, compiled for this computer. Each row of its arrays is a filter of its own.

    Args:
        problem: A `Problem` or a `Design`, with an `observer`.
        sources: A controller's files by name, of which only the observer is compiled. By default it is generated.

    Example:
        >>> observer = certmpc.Observer(observed)
    """

    def __init__(self, problem: Problem, sources: Mapping[str, str] | None = None) -> None:
        self.problem = problem = as_problem(problem)
        self._sensors = [sensor.name for sensor in design_of(problem).measurements]
        name = problem.name
        sources = observer_sources(problem) if sources is None else sources
        for file in (name + suffix for suffix in SUFFIXES if name + suffix not in sources):
            raise InputError(f"the sources have no {file}; compile the controller again")
        header = render("observer/templates/params.h", name, horizon=problem.horizon, fields=parameter_fields(problem))
        files = {name + suffix: sources[name + suffix] for suffix in SUFFIXES}
        files[f"{name}.h"] = sources.get(f"{name}.h", header)
        files["host-batch.c"] = render("observer/templates/batch.c", name, n_inputs=problem.n_inputs)
        self._library = load_sources(files)
        self._n_floats = int(self._library.certmpc_floats())

    def start(self, points: Array) -> Array:
        """The filters' memory: a float32 array with a `NAME_observer` in each row.

        Args:
            points: (N, columns), with the first guesses of the states and the unknown disturbances.

        Example:
            >>> memory = observer.start(points)
        """
        points = check_shape(self.problem.columns, points)
        memory = np.zeros((len(points), self._n_floats), dtype=np.float32)
        self._call("start", memory, self._points(points, len(memory)))
        return memory

    def correct(self, memory: Array, measurements: Array, points: Array) -> Array:
        """The measurement update. It returns a float32 copy of the points, with the estimates written in.

        Args:
            memory: It is updated in place.
            measurements: (N, sensors), with NaN where no sample arrived.
            points: (N, columns), with the scheduling, the known disturbances and the past inputs.

        Example:
            >>> estimated = observer.correct(memory, np.array([[0.01]]), points)
        """
        points = self._points(points, len(memory))
        self._call("correct", memory, _floats("measurements", measurements, len(memory), self._sensors), points)
        return points

    def predict(self, memory: Array, points: Array, u: Array) -> None:
        """The time update, by one step.

        Args:
            memory: It is updated in place.
            points: (N, columns), as `correct` returned them.
            u: (N, inputs): what was applied.

        Example:
            >>> observer.predict(memory, estimated, np.array([[4.0]]))
        """
        inputs = _floats("inputs", u, len(memory), [entry.name for entry in self.problem.inputs])
        self._call("predict", memory, self._points(points, len(memory)), inputs)

    def _points(self, points: Array, count: int) -> Array:
        return _floats("points", points, count, self.problem.columns)

    def _call(self, function: str, memory: Array, *arrays: Array) -> None:
        structs = _floats("memory", memory, len(memory), self._n_floats)
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (structs, *arrays))
        self._library[f"certmpc_{function}"](ctypes.c_longlong(len(structs)), *pointers)
        memory[:] = structs


def _floats(what: str, values: Array, rows: int, columns: int | Sequence[str]) -> Array:
    """A copy that the C can read and write. `columns` is their number, or their names."""
    if not isinstance(columns, int):
        values = (
            values if isinstance(values, np.ndarray) and not values.dtype.names else check_shape(columns, values, what)
        )
        columns = len(columns)
    if np.shape(values) != (rows, columns):
        raise InputError(f"the {what} must have the shape ({rows}, {columns}), found {np.shape(values)}")
    with np.errstate(over="ignore"):  # a value beyond float32 is infinite there, and so is skipped
        return np.array(values, dtype=np.float32, order="C")

"""Transfer functions of python-control and SciPy, as the `transfer` section of the problem file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from certmpc.api.plant import Names, require_sample_time, section_of, unbracketed
from certmpc.api.values import merged, plain
from certmpc.errors import InputError


@dataclass(frozen=True)
class TransferPlant:
    """`terms` has the keys of each output's term from each input. `dt` is as in `LinearPlant`, but never None."""

    terms: list[list[dict[str, Any]]]
    dt: float
    inputs: Names
    outputs: Names

    @staticmethod
    def of(plant: Any) -> "TransferPlant | None":
        """None for anything that is no transfer function."""
        if isinstance(plant, tuple):
            plant = _from_cont2discrete(plant)
        if hasattr(plant, "gain") and hasattr(plant, "to_tf"):  # SciPy's ZerosPolesGain
            plant = plant.to_tf()
        if hasattr(plant, "A") or not (hasattr(plant, "num") and hasattr(plant, "den")):
            return None
        if isinstance(plant.den, np.ndarray) and plant.den.dtype != object:  # SciPy's has one input
            pairs = [[(top, plant.den)] for top in np.atleast_2d(plant.num)]
        else:
            pairs = [list(zip(*row, strict=True)) for row in zip(plant.num, plant.den, strict=True)]
        dt = plain(getattr(plant, "dt", None), "plant.dt") or 0
        kind = {"discrete": True} if dt else {}
        terms = [[plain({"num": top, "den": bottom}, "plant") | kind for top, bottom in row] for row in pairs]
        return TransferPlant(terms, dt, Names.of(plant, "input", len(terms[0])), Names.of(plant, "output", len(terms)))

    def stated_in(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The user's keys, with these terms. Any that they have under `transfer` change them, as a `delay` does."""
        signals = ("inputs", "disturbances", "references", "transfer")
        given = {key: {unbracketed(name): entry for name, entry in section_of(keys, key).items()} for key in signals}
        columns = self.inputs.matched({name: f"inputs.{name}" for name in given["inputs"]}, given["disturbances"])
        given["inputs"] = {name: given["inputs"][name] for name in columns if name in given["inputs"]}
        outputs = self.outputs.names
        tracked = list(given["references"])
        if not (self.outputs.own or keys.get("outputs") or set(tracked) & set(outputs)) and len(tracked) == len(
            outputs
        ):
            outputs = tracked
        transfer = {
            output: {name: term for name, term in zip(columns, row, strict=True) if any(term["num"])}
            or {columns[0]: row[0]}
            for output, row in zip(outputs, self.terms, strict=True)
        }
        given["transfer"] = merged(transfer, given["transfer"])
        chosen = keys.get("outputs")
        filled = {
            "dt": self.dt if keys.get("dt") is None and self.dt is not True else None,
            "outputs": [unbracketed(str(name)) for name in chosen] if isinstance(chosen, list) else chosen,
        }
        stated = {**keys, **{key: value for key, value in (given | filled).items() if value}}
        dynamics = section_of(keys, "dynamics")
        if dynamics.keys() <= {"method"}:
            if keys.get("states"):
                raise InputError("states: a transfer function's states are hidden, and need no entries; leave them out")
            if str(dynamics.get("method") or "zoh").lower() not in (("zoh", "discrete") if self.dt else ("zoh",)):
                raise InputError("dynamics.method: a transfer function is discretised exactly, by zoh; leave it out")
            stated.pop("dynamics", None)
        return stated

    def require_sample_time(self, dt: float) -> None:
        require_sample_time(self.dt, dt)


def with_terms(keys: Mapping[str, Any]) -> tuple[dict[str, Any], list[TransferPlant]]:
    """The keys, with each transfer function that stands as a term under `transfer` written out; and those."""
    found = []

    def written(value: Any, key: str, depth: int) -> Any:
        if isinstance(value, Mapping) and depth:
            return {name: written(item, f"{key}.{name}", depth - 1) for name, item in value.items()}
        if depth or (plant := TransferPlant.of(value)) is None:
            return value
        if len(plant.terms) != 1 or len(plant.terms[0]) != 1:
            raise InputError(f"{key}: a term has one input and one output; give a larger one as the plant")
        found.append(plant)
        return plant.terms[0][0]

    return {key: written(value, key, 2) if key == "transfer" else value for key, value in keys.items()}, found


def _from_cont2discrete(parts: tuple[Any, ...]) -> object:
    """(num, den, dt) or (zeros, poles, gain, dt). A tuple that can be (A, B, C) or (A, B, C, D) is that."""
    from scipy import signal

    if len(parts) not in (3, 4) or not all(np.isscalar(part) for part in parts[2:]):
        return None
    shape = np.shape(np.array(parts[0], dtype=object))
    is_square = len(shape) == 2 and shape[0] == shape[1]
    has_one_state = math.prod(shape) == 1 and (len(parts) == 3 or np.size(parts[1]) == 1 or not parts[3])
    if is_square or has_one_state:
        return None
    try:
        return signal.dlti(*parts[:-1], dt=parts[-1])
    except (TypeError, ValueError):
        return None

"""The first feedback that gives a design, which is then proved."""

from dataclasses import replace

from certmpc.arrays import Array
from certmpc.invariance.design import Design, NoDesignError
from certmpc.invariance.proof import faults
from certmpc.invariance.regulator import Regulator, Tuning
from certmpc.invariance.rounding import rounding_of
from certmpc.invariance.sets import Sets, TooLargeError
from certmpc.invariance.tube import Tube

_SHARES = (0.005, 0.1)  # of a limit's span, which steady states keep from it
_MOST_LARGE_SETS = 3  # each takes seconds


def proved_design(tuning: Tuning, uncertainty: Array, is_invariant: bool, tolerances: Array) -> tuple[Design, Tube]:
    """`tolerances` (limits,) are the file's. Raises NoDesignError, with the cause for the first feedback."""
    if is_invariant and not tuning.rests:
        raise NoDesignError(
            "the plant has no steady state at some of its disturbances; remove a state that keeps moving, or take it "
            "relative to what it follows"
        )
    errors: list[NoDesignError] = []
    for regulator in tuning.regulators():
        for share in _SHARES:
            try:
                return _design(tuning, regulator, uncertainty, share if is_invariant else None, tolerances)
            except NoDesignError as error:
                errors.append(error)
            if sum(isinstance(error, TooLargeError) for error in errors) == _MOST_LARGE_SETS:
                raise errors[0]
            if not isinstance(errors[-1], TooLargeError):
                break
    raise next(iter(errors), None) or NoDesignError(
        "no feedback makes the plant stable, since a mode that does not decay is out of the inputs' reach; add an "
        "input, or leave that state out"
    )


def _design(
    tuning: Tuning, regulator: Regulator, uncertainty: Array, share: float | None, tolerances: Array
) -> tuple[Design, Tube]:
    plant = tuning.plant
    rounding = rounding_of(plant, regulator, uncertainty)
    tube = Tube(plant, regulator, rounding, tolerances)
    tightening = tube.tightening()
    reserve = tube.reserve
    if not uncertainty.any():  # it is all rounding, and not worth a limit that changes along the horizon
        reserve = tightening[:] = tightening.max(axis=0)
    design = Design(plant, regulator, rounding, tightening)
    if share is not None:
        sets = Sets(tube, regulator, reserve + tube.tolerances, share)
        invariant = sets.invariant()
        design = replace(design, invariant=invariant, terminal=sets.terminal(invariant))
    for fault in faults(design):
        raise NoDesignError(f"it could not be proved that {fault}; scale the states alike, or narrow the ranges")
    return design, tube

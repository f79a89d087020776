"""Proves that the trusted files have no undefined behaviour, and that `u` is finite and within its constant bounds."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from certmpc.checker.sources import TRUSTED
from certmpc.codegen.sources import has_advance
from certmpc.ctext.render import render
from certmpc.ctext.syntax import at_least, at_most
from certmpc.errors import CertmpcError
from certmpc.model.problem import Problem
from certmpc.proof import frama_c

_MOST_SHOWN = 10
# The model of a bundle from 0.1 calls these. Each may return any float.
_MATH_H = "".join(
    f"static float {function}f(float x) {{ static volatile float any; return any; }}\n"
    for function in ("sin", "cos", "tan", "exp", "log", "sqrt")
)


@dataclass(frozen=True)
class Case:
    """The step is analysed apart for a value that is not at least `low`, not at most `high`, or between the two."""

    value: str
    low: str = "-FLT_MAX"
    high: str = "FLT_MAX"


@dataclass(frozen=True)
class Claim:
    """What must hold of the "result" after the step, or of the "memory" after a reset. `function` asserts it."""

    function: str
    predicate: str  # in ACSL
    words: str
    subject: str = "result"


@dataclass(frozen=True)
class Harness:
    """For the templates. `entry` is "step" or "advance". The step of a bundle from 0.1 has two backups."""

    entry: str
    n_free: int
    has_one_backup: bool
    informs_backup: bool
    previous: list[Case]
    moves: list[Case]
    claims: list[Claim]


def prove(problem: Problem, sources: Mapping[str, str], seconds: float) -> list[str]:
    """Returns what was proved, and raises unless that is all. It reads only the trusted `sources`.

    Each entry point is analysed alone, and may take so many `seconds`.
    """
    name = problem.name
    if missing := [name + suffix for suffix in TRUSTED if name + suffix not in sources]:
        raise CertmpcError(f"a trusted file is missing: {', '.join(missing)}")
    files = {name + suffix: sources[name + suffix] for suffix in TRUSTED}
    step = Harness(
        entry="step",
        n_free=problem.n_free,
        has_one_backup=f"void {name}_backup(" in files[f"{name}_internal.h"],
        informs_backup=f" {name}_rescue(" in files[f"{name}_internal.h"],
        previous=[] if f" {name}_is_finite(" in files[f"{name}_internal.h"] else _previous_cases(problem),
        moves=list(_move_cases(problem)),
        claims=list(_claims(problem)),
    )
    _require(name, files, step, seconds)
    proved = ["the trusted C has no undefined behaviour", *(claim.words for claim in step.claims)]
    if has_advance(name, files):
        reset = Claim("is_cleared", r"\initialized(memory)", f"{name}_reset writes all of the memory", "memory")
        _require(name, files, replace(step, entry="advance", claims=[*step.claims, reset]), seconds)
        proved += [f"all that holds for {name}_step and for {name}_advance, whatever is in its memory", reset.words]
    return proved


def left_out(problem: Problem) -> list[str]:
    """What `prove` does not cover. A limit here relates two values, and Eva knows only the range of each."""
    varying = [
        f"the {side} bound of {entry.name}, which varies"
        for entry in problem.inputs
        for side in ("lower", "upper")
        if side in entry.varying
    ]
    rates = [f"the rate of {entry.name}" for entry in problem.inputs if entry.rated]
    return [*varying, *rates, "that a certified plan is feasible and within its gap", "the C of policy and backup"]


def _require(name: str, trusted: Mapping[str, str], harness: Harness, seconds: float) -> None:
    own = {"host-proof.c": render("proof/templates/proof.c", name, harness=harness), "math.h": _MATH_H}
    own[f"{name}.c"] = render("proof/templates/cases.c", name, harness=harness) + trusted[f"{name}.c"]
    if faults := _faults(harness.claims, frama_c.analyse({**trusted, **own}, _precision(name), seconds)):
        more = [f"and {len(faults) - _MOST_SHOWN} more"] * (len(faults) > _MOST_SHOWN)
        head = f"Frama-C could not prove, of {name}_{harness.entry}:"
        raise CertmpcError("\n  ".join([head, *faults[:_MOST_SHOWN], *more]))


def _precision(name: str) -> frama_c.Precision:
    tests_of_size = ("finite_or", "finite_or_zero", "reduce_angle")  # they test |x|, and go on with x
    return frama_c.Precision(
        inlined=[f"{name}_abs", "tell_moves_apart"],
        by_paths=["main", f"{name}_step", f"{name}_advance", f"{name}_schedule", *tests_of_size],
        relational=tests_of_size,
    )


def _previous_cases(problem: Problem) -> list[Case]:
    """The previous inputs, which the step rejects unless they are finite.

    Eva takes a test on the bits to go either way, so there the proof holds without that rejection.
    """
    return [Case(f"values[{column}]") for column in problem.layout.past[0] if column >= 0]


def _move_cases(problem: Problem) -> Iterator[Case]:
    for i, entry in enumerate(problem.inputs):
        low = at_least(entry.lower) if math.isfinite(entry.lower) else "-FLT_MAX"
        high = at_most(entry.upper) if math.isfinite(entry.upper) else "FLT_MAX"
        yield Case(f"moves[{i}]", low, high)


def _claims(problem: Problem) -> Iterator[Claim]:
    """A bound is in hexadecimal, so that it is the problem's own number and not a rounding of it."""
    yield Claim("is_written", r"\initialized(result)", "all of the result is written")
    for i, entry in enumerate(problem.inputs):
        u = f"result->u[{i}]"
        yield Claim(f"is_finite_{i}", rf"\is_finite({u})", f"{entry.name} is finite")
        for side, relation, bound in (("lower", ">=", entry.lower), ("upper", "<=", entry.upper)):
            if math.isfinite(bound):
                predicate = f"{u} {relation} {float(bound).hex()}"
                yield Claim(f"meets_{side}_{i}", predicate, f"{entry.name} {relation} {bound:.15g}")


def _faults(claims: list[Claim], properties: list[frama_c.Property]) -> list[str]:
    """A claim that the report does not mention is not proved."""
    asserting = {claim.function for claim in claims}
    undefined = [
        f"defined behaviour in {p.function}: `{p.statement}` needs {p.condition} ({p.kind})"
        for p in properties
        if not p.proved and p.function not in asserting
    ]
    proved = {p.function for p in properties if p.proved} - {p.function for p in properties if not p.proved}
    return undefined + [f"that {claim.words}" for claim in claims if claim.function not in proved]

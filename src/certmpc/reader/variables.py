"""The `variables` section, and the slacks of soft limits that are `shared`. Each becomes an input that is held."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from certmpc.algebra.real import ZERO, Real
from certmpc.io.document import Entry
from certmpc.model.problem import Input, Signal
from certmpc.reader.declaration import read_keys
from certmpc.reader.keys import SoftKeys, VariableKeys
from certmpc.reader.scope import Scope
from certmpc.reader.signals import SignalReader, StatedInput


class Slack(NamedTuple):
    """Its weights are those of one step: their share of what is paid once."""

    name: str
    linear: Real
    quadratic: Real


def shared_slacks(top: Mapping[str, Entry], scope: Scope, horizon: int) -> dict[str, Slack]:
    """By the key of each `soft` that is shared, in the order of the constraints."""
    slacks: dict[str, Slack] = {}
    for soft in _soft_mappings(top):
        fields = read_keys(soft, SoftKeys)
        if "shared" in fields and fields["shared"].flag():
            name = f"slack{len(slacks) + 1}"
            if scope.is_claimed(name):
                raise scope.owners[name].error(f"the slack of {soft.key} has this name; choose another")
            weights = (scope.exact(fields[key]) if key in fields else ZERO for key in ("linear", "quadratic"))
            slacks[soft.key] = Slack(name, *(weight / horizon for weight in weights))
    return slacks


def read_variable(
    name: str, entry: Entry, signals: SignalReader, blocks: Sequence[int], previewed: Collection[str | int]
) -> StatedInput:
    """`previewed` has the names of such disturbances and references, and the numbers of such scheduling."""
    stated = signals.input(name, entry, has_rate_cost=False, blocks=blocks, ages=(), keys=VariableKeys)
    for limit in stated.limits:
        used = [*limit.signals, *limit.algebra.program(list(limit.terms.values())).variables()]
        if any(signal in previewed for signal in used):
            raise entry.error("its bounds differ from step to step; put such a limit under 'constraints'")
    return replace(stated, input=_held(stated.input, blocks))


def slack_variable(slack: Slack, scope: Scope, blocks: Sequence[int]) -> StatedInput:
    free = Input(slack.name, 0.0, math.inf, -math.inf, math.inf, varying=(), past=())
    return StatedInput(_held(free, blocks), [], scope.algebra.number(0.0))


def artificial_reference(reference: Signal, scope: Scope, blocks: Sequence[int]) -> StatedInput:
    """Its bounds give it the reference's operating point. `invariance` then widens them."""
    name = f"{reference.name.removesuffix('_ref')}_steady"
    if scope.is_claimed(name):
        raise scope.owners[name].error(
            "the artificial reference of 'terminal: invariant' has this name; choose another"
        )
    free = Input(name, reference.low, reference.high, -math.inf, math.inf, varying=(), past=(), unit=reference.unit)
    return StatedInput(_held(free, blocks), [], scope.algebra.number(0.0))


def _held(entry: Input, blocks: Sequence[int]) -> Input:
    held = replace(entry, is_variable=True, steps=frozenset([0]) if sum(blocks) > 1 else None)
    return replace(held, down=0.0, up=0.0) if len(blocks) > 1 else held


def _soft_mappings(top: Mapping[str, Entry]) -> Iterator[Entry]:
    limits = list(top["states"].members().values()) if "states" in top else []
    limits += [entry for key in ("constraints", "terminal_constraints") if key in top for entry in top[key].items()]
    for entry in limits:
        soft = entry.members().get("soft")
        if soft and not (soft.is_text or soft.is_list):
            yield soft

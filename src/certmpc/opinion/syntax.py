"""The text of an expression as a tree. Precedence is Python's, but any run of letters is a name, `lambda` too."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache

import numpy as np
from flint import arb

from certmpc.opinion.arithmetic import precise

_TOKENS = re.compile(r"[0-9.]+(?:[eE][-+]?[0-9]+)?|\w+|\*\*|\S")


@dataclass(frozen=True, eq=False)
class Node:
    """By `kind`, `text` is a numeral, a name, the function of a call, or the operators of a chain such as a - b + c.

    A power is a call of `**`. A cosine's text is its angle, as a fraction of pi.
    """

    kind: str
    text: str
    operands: tuple[Node, ...] = ()

    @cached_property
    def decimal_value(self) -> arb:
        with precise():
            return arb(self.text)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node.text for node in self.parts() if node.kind == "name")

    def parts(self) -> Iterator[Node]:
        yield self
        for operand in self.operands:
            yield from operand.parts()


@lru_cache(maxsize=4096)
def _node(kind: str, text: str, *operands: Node) -> Node:
    """A part that is written twice is one node."""
    return Node(kind, text, operands)


def numeral(text: str) -> Node:
    """A float32 as Python prints it stands for that float32, all of whose digits are then written out."""
    value = float(text)
    is_single = abs(value) < 3e38 and float(np.float32(value)) == value and Decimal(text) == Decimal(repr(value))
    return _node("numeral", str(Decimal(value)) if is_single and Decimal(text) != Decimal(value) else text)


def ratio(top: int, bottom: int) -> Node:
    return _node("chain", "/", numeral(str(top)), numeral(str(bottom)))


def negated(node: Node) -> Node:
    return _node("chain", "-", numeral("0"), node)


def combined(operator: str, *operands: Node) -> Node:
    """Their sum for "+", their product for "*", and so on."""
    return _node("chain", operator * (len(operands) - 1), *operands)


def cosine(top: int, bottom: int) -> Node:
    """Of pi x top / bottom, whatever the file calls `pi` and `cos`."""
    return _node("cosine", f"{top}/{bottom}")


def named(name: str) -> Node:
    return _node("name", name)


def substituted(node: Node, replacement: Callable[[Node], Node]) -> Node:
    """With each name replaced."""
    if node.kind == "name":
        return replacement(node)
    return _node(node.kind, node.text, *(substituted(operand, replacement) for operand in node.operands))


def parse(text: str) -> Node:
    return _Parser(text).sum()


class _Parser:
    """By recursive descent."""

    def __init__(self, text: str) -> None:
        self.tokens = ["", *reversed(_TOKENS.findall(text.replace("\u2212", "-")))]

    def accept(self, *symbols: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in symbols else ""

    def sum(self) -> Node:
        return self.chain(self.product, "+", "-")

    def product(self) -> Node:
        return self.chain(self.signed, "*", "/")

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        operands = [operand()]
        operators = ""
        while symbol := self.accept(*symbols):
            operators += symbol
            operands.append(operand())
        return _node("chain", operators, *operands) if operators else operands[0]

    def signed(self) -> Node:
        if sign := self.accept("+", "-"):
            return self.signed() if sign == "+" else negated(self.signed())
        base = self.atom()
        return _node("call", "**", base, self.signed()) if self.accept("**") else base

    def atom(self) -> Node:
        token = self.tokens.pop()
        if token == "(":
            return self.listed()[0]
        if token[0] in "0123456789.":
            return numeral(token)
        return _node("call", token, *self.listed()) if self.accept("(") else _node("name", token)

    def listed(self) -> list[Node]:
        """Up to the closing bracket."""
        items = [self.sum()]
        while self.tokens.pop() == ",":
            items.append(self.sum())
        return items

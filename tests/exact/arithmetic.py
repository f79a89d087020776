"""Arrays of 100-digit decimals: enough to see a float32 subnormal beside the largest float32."""

import decimal
from contextlib import contextmanager
from decimal import Decimal

import numpy as np

DIGITS = 100
ZERO, ONE, INFINITY = Decimal(0), Decimal(1), Decimal("inf")


@contextmanager
def precise():
    """Also a decorator. What is undefined gives NaN, and every comparison with that is false."""
    with decimal.localcontext(decimal.Context(prec=DIGITS, traps=[])):
        yield


def exactly(floats):
    """Only a number as small as a subnormal has more digits than are kept."""
    return np.frompyfunc(decimal.Context(prec=DIGITS).create_decimal_from_float, 1, 1)(
        np.asarray(floats, dtype=np.float64)
    )


def zeros(*shape):
    return np.full(shape, ZERO, dtype=object)


def identity(size):
    return exactly(np.eye(size))


def solved(matrix, right):
    """matrix^-1 right, by Gauss and Jordan."""
    size, table = len(matrix), np.column_stack([matrix, right])
    for i in range(size):
        pivot = i + np.argmax(np.abs(table[i:, i]))
        table[[i, pivot]] = table[[pivot, i]]
        row = table[i, i:] / table[i, i]
        table[:, i:] -= np.outer(table[:, i], row)
        table[i, i:] = row
    return table[:, size:].reshape(right.shape)

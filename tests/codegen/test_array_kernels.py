"""Kernels on arrays index as NumPy does, and refuse what they were not compiled for."""

from typing import NamedTuple

import numpy as np
import pytest

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt_kernels.arrays import Cube, Flags, Indices, Matrix, zero_flags, zeros


class Picked(NamedTuple):
    values: Matrix
    positive: Flags


class Found(NamedTuple):
    picked: Picked
    count: int


def pick(cube: Cube, columns: Indices, length: int) -> Found:
    tail = cube[1:, -1, :length]
    values, positive = zeros(len(tail), len(columns)), zero_flags(len(tail))
    for row in range(len(tail)):
        for i in range(len(columns)):
            values[row, i] = tail[row][columns[i]]
            positive[row] |= values[row, i] > 0
    return Found(Picked(values[:, 1:], positive), tail.shape[1])


def hoard(doubles: int) -> float:
    return zeros(doubles)[-1]


compiled = array_kernel(pick, "a test")
CUBE, COLUMNS = np.random.default_rng(0).normal(size=(6, 3, 4)), np.array([2, -1, 0])


@pytest.mark.parametrize("length", [3, 9])
@pytest.mark.parametrize(
    "cube", [CUBE, CUBE.T, CUBE[::-2], np.broadcast_to(CUBE[0], (2, 3, 4)), CUBE[:1]]
)
def test_any_layout_is_read(cube, length):
    found, tail = compiled(cube, COLUMNS, length), cube[1:, -1, :length]
    np.testing.assert_array_equal(found.picked.values, tail[:, COLUMNS[1:]])
    np.testing.assert_array_equal(found.picked.positive, (tail[:, COLUMNS] > 0).any(axis=1))
    assert found.count == tail.shape[1] and found.picked.values.flags.owndata


@pytest.mark.parametrize(
    "arguments",
    [
        (CUBE[0], COLUMNS, 3),
        (CUBE.astype(int), COLUMNS, 3),
        (CUBE.astype(">f8"), COLUMNS, 3),
        (CUBE, COLUMNS.astype(np.int32), 3),
        (CUBE, [2, 1], 3),
        (CUBE, COLUMNS, None),
        (CUBE, COLUMNS),
    ],
)
def test_other_types_are_refused(arguments):
    with pytest.raises(TypeError, match="pick"):
        compiled(*arguments)


def test_a_lack_of_memory_is_an_error():
    kernel = array_kernel(hoard, "a test")
    with pytest.raises(MemoryError):
        kernel(2**58)
    assert kernel(10) == 0

"""Warm starts, against the conditions that define the central path."""

import numpy as np
import pytest

import hcvopt
from hcvopt.solvers.collocation import ipopt
from hcvopt.solvers.collocation.centring import centred

UNIT = np.array([[0.0], [1.0]])


def test_each_variable_is_stationary_with_the_same_complementarity():
    levels, curvatures = np.array([0.0, 0.0, 0.3, 0.9, 1.0]), np.array([1, 2, 0.5, 4, 3])
    slopes = np.array([2, -0.1, 0.6, 0.2, -5])
    moved, multipliers = centred(levels, slopes, curvatures, UNIT)
    assert slopes + curvatures * (moved - levels) + multipliers == pytest.approx(0, abs=1e-12)
    assert np.sign(multipliers).tolist() == [-1, -1, -1, 1, 1]
    products = np.abs(multipliers) * np.where(multipliers > 0, 1 - moved, moved)
    assert products[0] > 0 and products == pytest.approx(products[0], rel=1e-9)


def test_without_curvature_a_variable_stays():
    levels, slopes = np.array([0.0, 0.0, 0.5, 1.0]), np.array([2.0, -2.0, 1.0, -3.0])
    moved, multipliers = centred(levels, slopes, np.array([0.0, 0.0, -1.0, 0.0]), UNIT)
    assert (moved.tolist(), multipliers.tolist()) == (levels.tolist(), [-2, 0, 0, 3])


def test_without_bounds_it_takes_newtons_step():
    one, free = np.ones(1), np.array([[-np.inf], [np.inf]])
    assert np.concatenate(centred(one, 6 * one, 2 * one, free)).tolist() == [-2, 0]


@pytest.mark.parametrize("name", ["shah", "moneim", "sunday"])
def test_a_finer_mesh_takes_few_iterations(name, monkeypatch):
    outcomes, run = [], ipopt.run
    monkeypatch.setattr(ipopt, "run", lambda *given: outcomes.append(run(*given)) or outcomes[-1])
    hcvopt.solve(hcvopt.load(name), "collocation")
    assert max(outcome.iterations for outcome in outcomes[1:]) <= 4

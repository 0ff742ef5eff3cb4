import numpy as np
import pytest

from basso_torch.auto.context.design import design_order, design_table
from benchmarks import objectives
from tests.helpers import run


@pytest.mark.parametrize("dim", [1, 4, 5, 20, 21, 100, 1000])
def test_designs_are_hadamard_matrices(dim):
    order = design_order(dim)
    table, rows, columns = design_table(order)
    design = np.where(table[rows[:, None] + columns], 1.0, -1.0)
    assert dim <= order <= 1.05 * dim + 7
    np.testing.assert_array_equal(design.T @ design, order * np.eye(order))


@pytest.mark.slow
def test_ripples_that_average_out_along_a_line_do_not_trap_it():
    assert run("auto", *objectives.paper("ackley", 1000, 0, rotated=True), 25_000, target=0.01).fun <= 0.01


def test_ripples_that_average_out_do_not_trap_fast_either():
    assert run("fast", *objectives.paper("ackley", 1000, 0, rotated=True), 30_000, target=0.01).fun <= 0.01

"""`look_up`, `take_columns` and `recurrence` with further axes, against loops and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from cmrmodels.core.autodiff import Dense, Input, hessian, jacobian_of, numerical_hessian, numerical_jacobian, pull_back
from cmrmodels.extend import Paths, look_up, recurrence, take_columns

SHAPE, SIZE = (5, 3, 2), 4
POOL = np.array([1, 0, 0, 1])
ROWS = np.random.default_rng(0).integers(0, 3, (7, SHAPE[0]))
SINGLE = Paths(sparse.csr_array(ROWS[:4]), np.ones(4, int), np.zeros(4))
SEVERAL = Paths(sparse.csr_array(ROWS), np.array([1, 3, 1, 2]), np.linspace(-1, 2, 7))
X = np.random.default_rng(1).normal(size=SHAPE)

FUNCTIONS = {
    "one path": lambda x: look_up(x, SINGLE, POOL),
    "one path and one class": lambda x: look_up(x[:, :1] ** 2, SINGLE, POOL),
    "several paths": lambda x: look_up(-np.exp(x), SEVERAL, POOL),
    "used further": lambda x: np.exp(look_up(x, SEVERAL, POOL) / 5) * take_columns(x[0, 0], POOL),
    "columns": lambda x: (take_columns(np.exp(x[0]), POOL) ** 2).sum(axis=0),
    "forwards": lambda x: take_columns((recurrence(x, special.expit(x)) ** 2).sum(axis=0).sum(axis=0), POOL),
    "backwards": lambda x: look_up(recurrence(x[:, :1], special.expit(x), 0.5, backward=True), SINGLE, POOL),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_match_finite_differences(name):
    rng, function = np.random.default_rng(0), FUNCTIONS[name]
    design, z, weight = rng.normal(0, 0.3, (SIZE, 15, 2)), rng.normal(size=SIZE), rng.uniform(1, 2, len(POOL))

    def plain(at):
        return function(np.tensordot(at, design, 1).reshape(SHAPE))

    source = Input(np.tensordot(z, design, 1), tape := [], Dense(slice(0, SIZE), design))
    pull_back(output := function(source.reshape(*SHAPE)), weight)
    slopes = numerical_jacobian(plain, z)
    assert_allclose(output.value, plain(z))
    assert_allclose(jacobian_of(output, SIZE)[:, 0].T, slopes, atol=1e-6)
    assert_allclose(np.tensordot(design, source.adjoint), weight @ slopes, atol=1e-6)
    assert_allclose(hessian(tape, SIZE), numerical_hessian(lambda at: weight @ plain(at), z), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("shift", [0, -900])
def test_look_up_is_the_sum_over_paths_and_classes(shift):
    terms = np.einsum("pr,rcq->pcq", ROWS, X + shift) + SEVERAL.log_weight[:, None, None]
    parts = np.split(terms, SEVERAL.number.cumsum()[:-1])
    expected = [special.logsumexp(own[..., pool]) for own, pool in zip(parts, POOL, strict=True)]
    assert_allclose(look_up(X + shift, SEVERAL, POOL), expected)
    assert_allclose(look_up(X + shift, SEVERAL.take(np.array([3, 1])), POOL[[3, 1]]), [expected[3], expected[1]])


def test_an_impossible_row_rules_out_only_the_paths_that_take_it():
    table = np.array([[[-np.inf]], [[-1.0]]])
    paths = Paths(sparse.csr_array([[1, 0], [1, 1], [0, 2]]), np.array([1, 2]), np.zeros(3))
    with np.errstate(divide="ignore"):
        assert look_up(table, paths, np.zeros(2, int)).tolist() == [-np.inf, -2]


def test_one_column_serves_every_pool():
    assert_allclose(take_columns(X[..., :1], POOL), np.repeat(X[..., :1], 4, axis=2))


@pytest.mark.parametrize("backward", [False, True])
def test_recurrence_runs_along_the_first_of_several_axes(backward):
    expected, y = np.empty(SHAPE), 0.5
    for t in range(len(X))[:: -1 if backward else 1]:
        expected[t] = y = X[t, :1] + np.cos(X[t]) * y
    assert_allclose(recurrence(X[:, :1], np.cos(X), 0.5, backward=backward), expected)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("wild", [np.nan, np.inf, 0.3])
def test_the_columns_of_a_recurrence_are_apart_however_many_there_are(backward, wild):
    a, b = np.random.default_rng(0).random((2, 5, 100))
    a[2, 1] = wild
    np.testing.assert_allclose(
        recurrence(a[:, :3], b[:, :3], 0.5, backward=backward), recurrence(a, b, 0.5, backward=backward)[:, :3], 1e-14
    )

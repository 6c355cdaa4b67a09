"""Toeplitz and blocked algebra against dense versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import direct
from jaxfrac.numerics import linalg as own
from jaxfrac.numerics import toeplitz

SIZE = 150
LAGS = np.arange(SIZE)
COVARIANCES = np.cos(0.4 * LAGS) * (1 + LAGS) ** -0.3 + 0.9**LAGS


@pytest.mark.parametrize("n", [1, 64, 101, SIZE])
def test_the_blocked_recursion_is_the_cholesky_factorisation(n, x64):
    x, root = direct.shocks(SIZE) * (n > LAGS), np.linalg.cholesky(linalg.toeplitz(COVARIANCES[:n]))
    found, inverse, solved, drawn = everything(COVARIANCES.copy(), np.array(n), x)
    assert_allclose(found.variances[:n], np.diag(root) ** 2)
    assert_allclose(found.errors[0, :n], np.linalg.solve(root, x[:n]) * np.diag(root), atol=1e-12)
    assert_allclose(inverse.log_determinant, 2 * np.log(np.diag(root)).sum())
    assert_allclose(solved, np.r_[linalg.cho_solve((root, True), x[:n]), x[n:]], atol=1e-11)
    assert_allclose(drawn[:n], root @ x[:n], atol=1e-12)


@jax.jit
def everything(covariances, n, x):
    inverse = toeplitz.inverse_of(covariances, n)
    found = toeplitz.recursion(covariances, n, x[None])
    return found, inverse, inverse.solve(x), toeplitz.coloured(covariances, x)


def test_the_derivatives_are_those_of_the_dense_formula(x64):
    n, x = 101, direct.shocks(SIZE)

    def fast(covariances):
        inverse = toeplitz.inverse_of(covariances, np.array(n))
        return inverse.log_determinant + x @ inverse.solve(jnp.asarray(x))

    def dense(covariances):
        matrix = covariances[np.abs(LAGS[:n, None] - LAGS[:n])]
        return jnp.linalg.slogdet(matrix)[1] + x[:n] @ jnp.linalg.solve(matrix, x[:n])

    assert_allclose(*(jax.jit(jax.grad(f))(COVARIANCES.copy()) for f in (fast, dense)), atol=1e-8)


def test_a_large_inverse_root_leaves_out_dependent_columns(x64):
    rows = direct.shocks(75, 200)
    rows[40], rows[70] = rows[3] - rows[35], 0
    root, kept = np.array(own.inverse_root(rows @ rows.T)), np.delete(np.arange(75), [40, 70])
    assert not root[:, [40, 70]].any()
    expected = np.linalg.inv(np.linalg.cholesky(rows[kept] @ rows[kept].T)).T
    assert_allclose(root[kept][:, kept], expected, atol=1e-12)

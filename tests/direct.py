"""Slow, direct versions of the formulas in NumPy. Nothing here uses jaxfrac."""

import itertools

import numpy as np
from scipy import integrate, linalg, optimize, signal

QUARTERLY = [[1, -1], [1, 1], [1, 0, 1]]


def lagged(s, sign=-1):
    return [1] + [0] * (s - 1) + [sign]


def gegenbauer(g):
    return [1, -2 * np.cos(g), 1]


def power(poly, d, n):
    """Miller's recurrence for poly(L)^d."""
    out = np.zeros(n)
    out[0] = 1
    for j in range(1, n):
        k = np.arange(1, min(j, len(poly) - 1) + 1)
        out[j] = np.sum((k * (d + 1) - j) * np.asarray(poly, float)[k] * out[j - k]) / j
    return out


def apply(polys, d, y):
    y = np.asarray(y, float)
    for poly, memory in zip(polys, np.atleast_1d(d), strict=True):
        y = signal.lfilter(power(poly, memory, y.shape[-1]), [1], y)
    return y


def omega(poly, n):
    """The coefficients of -log poly(L), from the roots."""
    j = np.arange(1, n)
    return np.r_[0, (np.roots(poly)[:, None] ** j).sum(0).real / j]


def terms(trend, n, seasons=None):
    rows = [np.ones(n), np.arange(1.0, n + 1)][: ["n", "c", "ct"].index(trend)]
    rows += [np.arange(n) % seasons == s for s in range(trend != "n", seasons or 0)]
    return np.array(rows, float).reshape(-1, n)


def ols(y, columns):
    beta = np.linalg.lstsq(np.transpose(columns), y)[0]
    return y - beta @ columns, beta


def residuals(polys, d, y, trend="n", seasons=None):
    z = terms(trend, len(y), seasons)
    return ols(apply(polys, d, y), apply(polys, d, z))[0] if len(z) else apply(polys, d, y)


def spectral(polys, x):
    """Frequencies j = 1..n-1, the periodogram, psi, and which frequencies are kept."""
    n = len(x)
    grid = 2 * np.pi * np.arange(1, n) / n
    periodogram = np.abs(np.exp(1j * np.outer(grid, np.arange(n))) @ x) ** 2 / (2 * np.pi * n)
    poles = np.angle(np.concatenate([np.roots(poly) for poly in polys]))
    gap = np.abs(np.angle(np.exp(1j * (grid[:, None] - poles)))).min(1)
    kept = gap > 2 * np.pi / n - 1e-9
    psi = np.log([np.abs(np.polyval(poly, np.exp(1j * grid[kept]))) for poly in polys]).T
    return grid, periodogram, psi, kept


def arma_log_spectrum(grid, ar=(), ma=()):
    z = np.exp(1j * grid)
    top, bottom = np.polyval(np.r_[1, ma][::-1], z), np.polyval(np.r_[1, -np.array(ar)][::-1], z)
    return 2 * np.log(np.abs(top / bottom))


def slopes(function, x, h=1e-6):
    """A Jacobian by central differences, parameters last."""
    x = np.asarray(x, float)
    return np.stack([(function(x + e) - function(x - e)) / (2 * h) for e in h * np.eye(len(x))], -1)


def minimise(loss, start):
    options = {"xatol": 1e-10, "fatol": 1e-15, "maxiter": 20_000, "maxfev": 20_000}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=options).x


def robinson(polys, x, log_g=None, start=(), centred=True):
    """The statistic and the noise estimate, with `log_g(grid, tau)` the log noise spectrum."""
    grid, periodogram, psi, kept = spectral(polys, x)
    log_g = log_g or (lambda grid, tau: 0 * grid)
    used = kept if centred else np.ones_like(kept)

    def loss(tau):
        shape = log_g(grid, tau)[used]
        return np.log(np.mean(periodogram[used] / np.exp(shape))) + centred * shape.mean()

    tau = minimise(loss, start) if len(start) else np.empty(0)
    ratio = periodogram / np.exp(log_g(grid, tau))
    ratio /= ratio[kept].mean() if centred else ratio.sum() / len(x)
    nuisance = [np.ones(kept.sum())] * centred
    nuisance += list(slopes(lambda t: log_g(grid[kept], t), tau).T) if len(tau) else []
    rest = np.array([ols(p, np.array(nuisance))[0] for p in psi.T]).T if nuisance else psi
    score = -(rest if centred else psi).T @ ratio[kept]
    return score @ np.linalg.solve(2 * rest.T @ rest, score), tau


def lag_regression(x, regressors, lags, cov, first=None):
    """Coefficients and covariance of `regressors`, and the residuals; rows start after the lags."""
    first = max(lags, 1) if first is None else first
    past = [np.r_[np.zeros(j), x[:-j]] for j in range(1, lags + 1)]
    design = np.array([*regressors, *past])[:, first:]
    e, beta = ols(x[first:], design)
    bread = np.linalg.inv(design @ design.T)
    if cov == "white":
        covariance = bread @ (design * e**2) @ design.T @ bread
    else:
        covariance = bread * (e @ e) / (len(e) - len(design))
    k = len(regressors)
    return beta[:k], covariance[:k, :k], e


def shocks(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def band(rate, *reps):
    """Four standard errors of a simulated rate, or of the difference of two."""
    rate = np.clip(rate, 0.005, 0.995)
    return 4 * np.sqrt(rate * (1 - rate) * sum(1 / count for count in reps))


def lower_toeplitz(weights):
    return linalg.toeplitz(weights, np.zeros(len(weights)))


def restricted_loglik(covariance, y, z):
    """The Gaussian log-likelihood of orthonormal contrasts, with the variance at its best."""
    contrasts = linalg.null_space(z).T
    u, spread = contrasts @ y, contrasts @ covariance @ contrasts.T
    sigma2 = u @ np.linalg.solve(spread, u) / len(u)
    return -(len(u) * (np.log(2 * np.pi * sigma2) + 1) + np.linalg.slogdet(spread)[1]) / 2


def covariance_from_rest(polys, d, n, ar=0.0):
    """That of a series which is zero before the sample, with AR(1) noise."""
    response = lower_toeplitz(apply(polys, -np.asarray(d), ar ** np.arange(n)))
    return response @ response.T


def restricted_lm(y, z, weights, tested):
    """The score test from n-by-n matrices, for whitened y and z and each parameter's lag weights;
    the last `tested` parameters are tested."""
    maker = np.eye(len(y)) - np.linalg.pinv(z) @ z
    e, left = maker @ y, np.diag(maker)
    scaled = np.where(left > 1e-9, e / np.sqrt(np.maximum(left, 1e-9)), 0)
    scores, terms = [], []
    for a in map(lower_toeplitz, weights):
        form = maker @ (a + a.T) @ maker / 2
        form -= np.trace(form) / np.trace(maker) * maker
        scores.append(e @ form @ e)
        terms.append(np.tril(2 * form, -1) @ e * scaled)
    score = np.array(scores[-tested:])
    return score @ np.linalg.inv(np.array(terms) @ np.transpose(terms))[-tested:, -tested:] @ score


def autocovariances(memory, lags, ar=(), ma=()):
    """By quadrature between the roots; `memory` maps each frequency in [0, pi] to its own."""
    ends = sorted({0.0, np.pi, *memory})
    angles = [(sign * g, d) for g, d in memory.items() for sign in (1, -1)[: 1 + (0 < g < np.pi)]]

    def smooth(x, low, high, lag):
        value = np.exp(arma_log_spectrum(x, ar, ma)) * np.cos(lag * x) / np.pi
        for g, d in angles:
            # The quadrature's own weight has the singular part of a root at either end.
            near = np.sinc((x - g) / (2 * np.pi)) if g in (low, high) else 2 * np.sin((x - g) / 2)
            value *= abs(near) ** (-2 * d)
        return value

    def piece(low, high, lag):
        powers = [-2 * memory.get(end, 0) for end in (low, high)]
        options = {"weight": "alg", "wvar": powers, "epsabs": 1e-12, "epsrel": 1e-12, "limit": 500}
        return integrate.quad(smooth, low, high, (low, high, lag), **options)[0]

    return np.array([sum(piece(*span, lag) for span in itertools.pairwise(ends)) for lag in lags])


def gaussian_loglik(covariance, y, z):
    """That of the values of y that are not NaN, with beta and the variance at their best; and
    those."""
    seen = ~np.isnan(y)
    root = np.linalg.cholesky(covariance[seen][:, seen])
    e, beta = ols(np.linalg.solve(root, y[seen]), np.linalg.solve(root, z[:, seen].T).T)
    sigma2 = e @ e / len(e)
    return (
        -len(e) * (np.log(2 * np.pi * sigma2) + 1) / 2 - np.log(np.diag(root)).sum(),
        beta,
        sigma2,
    )


def conditional_normal(covariance, x):
    """The means and the standard deviations of the NaN in x, given the rest."""
    seen = ~np.isnan(x)
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
    left = covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]
    return gain @ x[seen], np.sqrt(np.diag(left))

"""A new test from its likelihood alone: the memory at a cycle, with logistic errors."""

import jax.numpy as jnp
from jax.scipy.stats import logistic

import jaxfrac as jf


def logistic_test(y, model, d):
    x = model.filter.apply(y, d)

    def terms(theta):
        # theta is the move of d from the null, and the log scale of the errors.
        return logistic.logpdf(model.filter.apply(x, theta[:1]), scale=jnp.exp(theta[1]))

    scale = jnp.abs(x).mean() / (2 * jnp.log(2))
    return jf.score_test(terms, jnp.array([0.0, jnp.log(scale)]), tested=0)


model, truth = jf.Model(jf.cycle(period=8), trend="n"), jf.Params([[0.4], [0.3]])
for test in logistic_test, jf.lm_test:
    study = jf.monte_carlo(test, model, 0.4, truth, n=200, reps=4000, innovations=jf.StudentT(3))
    size, power = study.rejection_rate()
    print(f"{test.__name__}: size {size:.3f}, power {power:.3f}")

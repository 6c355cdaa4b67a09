"""A new test from its likelihood alone: the memory at a cycle, with logistic shocks."""

from jax.scipy.stats import logistic

import jaxfrac as jf


class Logistic(jf.Density):
    def logpdf(self, e, theta):
        return logistic.logpdf(e)


truth = jf.Params([[0.4], [0.3]], noise=0.3)
for name, density in ("logistic", Logistic()), ("normal", None):
    model = jf.Model(jf.cycle(period=8), jf.ARMA(1), density=density)
    study = jf.monte_carlo(
        jf.lm_test, model, 0.4, truth, n=200, reps=2000, innovations=jf.StudentT(3)
    )
    size, power = study.rejection_rate()
    print(f"{name}: size {size:.3f}, power {power:.3f}")

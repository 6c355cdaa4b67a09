"""The power of two tests of a seasonal unit root, on the same draws."""

import numpy as np

import jaxfrac as jf

truth = jf.Params(d=np.linspace(0.7, 1.3, 7)[:, None])
for test in jf.robinson_test, jf.regression_test:
    print(jf.monte_carlo(test, "1-L^4", 1, truth, n=120, reps=10_000), end="\n\n")

"""How often `auto`'s 95% interval holds the long-run memory, when the model is chosen anew."""

import sys

import numpy as np
from statsmodels.datasets import co2

import jaxfrac as jf

TARGET = 90


def designs():
    """A name, a model, its true parameters, the length, the period and the number of series."""
    y = co2.load_pandas().data["co2"].resample("MS").mean()["1965":]
    fitted = jf.auto(y)
    yield "the README's fit", fitted.model, fitted.params, len(y), 12, 150
    for name, noise, d, tau, n in [
        ("white noise", jf.ARMA(), 0.3, [], 200),
        ("AR(1) of 0.3", jf.ARMA(1), 0.3, [0.3], 200),
        ("AR(1) of 0.6", jf.ARMA(1), 0.3, [0.6], 200),
        ("AR(1) of 0.3", jf.ARMA(1), 1.0, [0.3], 500),
        ("MA(1) of -0.4", jf.ARMA(0, 1), 1.0, [-0.4], 200),
    ]:
        yield f"d = {d}, {name}", jf.Model("1-L", noise), jf.Params(d, tau), n, 1, 300


def main() -> int:
    rates = []
    for seed, (name, model, truth, n, period, reps) in enumerate(designs()):
        y = jf.simulate(model, truth, n, reps, seed)
        found, d = jf.auto(y, period, transform=None).memory(), np.sum(truth.d)
        low, high = found.main[:, 0].T
        rates.append(100 * np.mean((low <= d) & (d <= high)))
        length = np.median(high - low)
        print(
            f"{rates[-1]:.1f}% of {reps}, median length {length:.2f}: {name}, n = {n}", flush=True
        )
    print(f"{'holds' if min(rates) >= TARGET else 'FAILS'}: the main piece covers {TARGET}%")
    return int(min(rates) < TARGET)


if __name__ == "__main__":
    sys.exit(main())

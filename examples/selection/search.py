"""How often `fit` misses the highest peak, against climbs from many random starts."""

import sys

import numpy as np

import jaxfrac as jf

SERIES, STARTS, TARGET = 200, 48, 1.0
DESIGNS = [
    (jf.Model(jf.seasonal(4), jf.ARMA(1)), [1, 0.6, 0.6], [0.5], 120),
    (jf.Model(jf.seasonal(4), jf.ARMA(1)), [0.3, 0.3, 0.3], [-0.5], 120),
    (jf.Model(jf.seasonal(4), jf.ARMA(2)), [0.8, 0.4, 0.2], [0.5, -0.3], 120),
    (jf.Model("(1-L)(1+L)", jf.ARMA(1)), [1, 1], [0.0], 120),
    (jf.Model("(1-L)(1+L)", jf.ARMA(2)), [0.4, 0.8], [0.3, 0.3], 120),
    (jf.Model("(1-L)(1-L^4)", jf.ARMA(1)), [0.7, 0.3], [0.6], 120),
    (jf.Model("(1-L)" * jf.cycle(period=8), jf.ARMA(2)), [0.4, 0.4], [0.5, -0.3], 240),
    (jf.Model(jf.seasonal(12), jf.ARMA(1)), [0.8, 0.5, 0.4, 0.3, 0.3, 0.2, 0.6], [0.4], 240),
]


def random_starts(model: jf.Model, d: list[float]) -> jf.Params:
    """Memory from 1.3 below the truth to 0.8 above, and any stationary noise of order 1 or 2."""
    chance = np.random.default_rng(0)
    partial = 0.97 * np.sin(chance.uniform(-np.pi / 2, np.pi / 2, (STARTS, 1, model.noise.size)))
    if model.noise.size == 2:
        partial[..., 0] *= 1 - partial[..., 1]
    return jf.Params(d + chance.uniform(-1.3, 0.8, (STARTS, 1, len(d))), partial)


def main() -> int:
    rates = []
    for seed, (model, d, noise, n) in enumerate(DESIGNS):
        y = jf.simulate(model, jf.Params(d, noise), n, SERIES, seed)
        highest = np.nanmax(
            jf.fit(y, model, start=random_starts(model, d), restricted=False).loglik, 0
        )
        rates.append(100 * np.mean(highest - jf.fit(y, model, restricted=False).loglik > 0.01))
        print(f"{rates[-1]:4.1f}% missed: n = {n}, {model}", flush=True)
    print(f"{np.mean(rates):4.1f}% missed in all; the target is under {TARGET:g}%.")
    return int(np.mean(rates) >= TARGET)


if __name__ == "__main__":
    sys.exit(main())

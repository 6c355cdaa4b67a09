"""A batch of ARFIMA(0, d, 0)-GARCH fits, beside a loop of the arch package's fits of GARCH alone.

python examples/benchmarks/garch.py
"""

import numpy as np
from arch import arch_model

import jaxfrac as jf
from measure import in_turns, seconds

MODEL = jf.Model("1-L", density=jf.GARCH())
Y = jf.simulate(MODEL, jf.Params(0.2, density=[0.05, 0.1, 0.85]), n=1000, reps=200)


def ours() -> jf.Fit:
    return jf.fit(Y, MODEL)


def theirs() -> list:
    return [arch_model(y).fit(disp="off") for y in Y]


def main() -> None:
    first = seconds(ours)
    warm, baseline = in_turns(ours, theirs)
    print(f"first call {first:.2f} s, warm {warm:.3f} s, arch {baseline:.3f} s")
    print(f"{baseline / warm:.1f} times; {np.mean(ours().converged):.1%} of our fits converged")


if __name__ == "__main__":
    main()

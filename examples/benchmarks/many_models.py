"""Memory over 2,000 different models in one process; Linux only.

Most share their compiled code. Every eighth cannot: it is a seasonal test of a new length, a new
optimiser or a new sampler, so the cache turns over several times.
"""

import os
import sys
from pathlib import Path

import jax
import optax

import jaxfrac as jf

MODELS = 2000


def use(number: int, y: jax.Array) -> None:
    if number % 80 == 0:
        optimizer = optax.sgd(0.5 + number / 1e4)
        jf.fit(y[:100], "1-L", optimizer=optimizer, start=jf.Params(0.3))
    elif number % 80 == 40:
        jf.simulate(
            "1-L", jf.Params(0.3), 100, innovations=lambda key, n: jax.random.normal(key, n)
        )
    elif number % 16 == 8:
        jf.hegy_test(y[: 40 + number // 8], 4, reps=19)
    else:
        jf.robinson_test(y[:120], jf.cycle(period=3 + number / 100), 0.2)


def main() -> int:
    os.environ["JAXFRAC_CACHE"] = "off"
    y, seen = jf.simulate("1-L", jf.Params(0.3), 400), []
    print("models  resident MB  memory maps")
    for number in range(1, MODELS + 1):
        use(number, y)
        if number % 250 == 0:
            resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
            seen.append(len(Path("/proc/self/maps").read_text().splitlines()))
            print(f"{number:6}  {resident / 1e3:11.0f}  {seen[-1]:11}", flush=True)
    return int(seen[-1] > 1.2 * max(seen[: len(seen) // 2]))


if __name__ == "__main__":
    sys.exit(main())

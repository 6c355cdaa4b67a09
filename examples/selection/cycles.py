"""How often `auto` finds the right number of cycles in simulated series of 500."""

import sys

import numpy as np

import jaxfrac as jf

N, SERIES = 500, 200
AR = jf.Model("1-L", jf.ARMA(1))
WITHOUT = {
    "white noise": ("1-L", jf.Params(0)),
    "long-run d = 0.35": ("1-L", jf.Params(0.35)),
    "long-run d = 0.8": ("1-L", jf.Params(0.8)),
    "AR(1) of 0.5": (AR, jf.Params(0, 0.5)),
    "AR(1) of 0.9": (AR, jf.Params(0, 0.9)),
    "AR(1) of -0.6": (AR, jf.Params(0, -0.6)),
}


def with_cycles(count: int, chance: np.random.Generator) -> np.ndarray:
    """Memory of 0.35 at frequencies from 0.2 to 2.9, at least 0.3 apart."""
    frequencies = np.sort(chance.uniform(0.2, 2.9 - 0.3 * (count - 1), (SERIES, count)))
    filter = jf.cycle() if count == 1 else jf.cycle() * jf.cycle()
    truth = jf.Params([0.35] * count, frequencies=frequencies + 0.3 * np.arange(count))
    return np.array(
        [
            jf.simulate(filter, jf.Params(truth.d, frequencies=row), N, seed=seed, burn=N)
            for seed, row in enumerate(truth.frequencies, 1000 * count)
        ]
    )


def main() -> int:
    chance, failed = np.random.default_rng(0), False
    designs = [
        (name, 0, jf.simulate(*process, N, SERIES, seed, burn=N))
        for seed, (name, process) in enumerate(WITHOUT.items())
    ]
    designs += [(f"{count} cycle(s)", count, with_cycles(count, chance)) for count in (1, 2)]
    print(f"{'percent with':20}  none   one   two  more  target")
    for name, count, y in designs:
        found = np.isfinite(jf.auto(y).params.frequencies).sum(-1)
        shares = 100 * np.bincount(found.clip(max=3), minlength=4) / SERIES
        met = shares[count] >= (90 if count else 94)
        failed |= not met
        print(
            f"{name:20}",
            *(f"{s:5.1f}" for s in shares),
            "",
            "holds" if met else "FAILS",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

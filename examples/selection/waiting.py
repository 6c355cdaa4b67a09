"""CPU seconds for `auto` on one series of 500, in a fresh process with an empty cache."""

import json
import os
import subprocess
import sys

import numpy as np

import jaxfrac as jf

ROUNDS, TARGET = 3, 10
PROCESS = """
import json, sys, time
from jaxfrac import auto
y, period = json.loads(sys.argv[1])
before = time.process_time()
str(auto(y, period))
print(json.dumps([time.process_time() - before, time.process_time()]))
"""


def seconds(y: np.ndarray, period: int) -> list[float]:
    settings = os.environ | {"JAXFRAC_CACHE": "off", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", PROCESS, json.dumps([y.tolist(), period])]
    return json.loads(
        subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout
    )


def main() -> int:
    slowest = 0.0
    for name, filter in ("long-run memory", "1-L"), ("a cycle", jf.cycle(period=9)):
        y = jf.simulate(filter, jf.Params(0.35), 500)
        for period in 1, 12:
            call, process = np.median([seconds(y, period) for _ in range(ROUNDS)], 0)
            print(
                f"{name}, period {period}: {call:.1f} s; {process:.1f} s with the imports",
                flush=True,
            )
            slowest = max(slowest, call)
    return int(slowest >= TARGET)


if __name__ == "__main__":
    sys.exit(main())

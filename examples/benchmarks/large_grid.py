"""Time and peak memory for a grid of 100,000 cells and 600 months; Linux only."""

import time
from pathlib import Path

import numpy as np
import xarray as xr

import jaxfrac as jf

values = np.random.default_rng(0).standard_normal((600, 250, 400))
grid = xr.DataArray(values, dims=("time", "lat", "lon"))
print(f"The values take {values.nbytes / 1e9:.2f} GB.")
for name, method in {
    "local_whittle": lambda: jf.local_whittle(grid),
    "lm_test": lambda: jf.lm_test(grid, "1-L", 0),
    "fit, with a trend": lambda: jf.fit(grid, jf.Model("1-L", trend="ct")),
}.items():
    start = time.perf_counter()
    method().to_xarray()
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    print(
        f"{name}: {time.perf_counter() - start:.0f} s, peak so far {peak / 1e9:.2f} GB", flush=True
    )

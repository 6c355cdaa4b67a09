"""What `auto` finds in the sunspots, the Mauna Loa CO2 series and the Nile minima.

JAXFRAC_DATA=folder python examples/selection/real_series.py
"""

import os
import sys
from pathlib import Path

import jaxfrac as jf

if "JAXFRAC_DATA" not in os.environ:
    sys.exit("Set JAXFRAC_DATA to the folder that has the series; see docs/replication.md.")
for name in "sunspots_annual", "mauna_loa_co2", "nile_minima":
    y = jf.read_series(Path(os.environ["JAXFRAC_DATA"]) / f"{name}.csv", column=1)
    print(jf.auto(y), end="\n\n\n")

"""Running Python in a process of its own."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*arguments, cwd=None, check=True, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | {"MPLBACKEND": "agg"} | environment,
        timeout=600,
    )
    assert not (check and done.returncode), done.stdout[-3000:] + done.stderr[-3000:]
    return done


def peak_gigabytes(code):
    """The most memory that a fresh process holds while it runs the code."""
    if not Path("/proc/self/status").exists():
        pytest.skip("peak memory is read from Linux's /proc")
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    header = "import numpy as np, jaxfrac as jf\n"
    return int(run("-c", header + textwrap.dedent(code) + report).stdout.split()[-1]) * 1024 / 1e9

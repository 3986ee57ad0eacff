"""Compiles and runs C programs that check the kernels, here and on emulated 64-bit ARM."""

import importlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

CORE = Path(__file__).resolve().parents[2] / "core"
TARGETS = ("host", "aarch64")
_FLAGS = ["-O3", "-ffp-contract=off", "-fno-math-errno", "-Wall", "-Wextra", "-Werror"]


def unavailable(reason):
    """Skip, except in CI, where a check that quietly stops running is a failure."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def run_c(source, target, folder):
    """Build `source` for one of TARGETS in `folder`, run it and return what it prints.

    Headers are found from core/, as in `#include "forest/walk.h"`.
    """
    compiler, runner = ["cc"], []
    if target == "aarch64":
        compiler, runner = ["aarch64-linux-gnu-gcc", "-static"], ["qemu-aarch64"]
    for tool in [compiler[0], *runner]:
        if not shutil.which(tool):
            unavailable(f"needs {tool} (Debian: gcc-aarch64-linux-gnu, qemu-user)")
    program = Path(folder) / f"{Path(source).stem}-{target}"
    _run(
        [
            *compiler,
            *_FLAGS,
            "-D_GNU_SOURCE",
            f"-I{CORE}",
            f"-I{CORE.parent}/rsretrieval/index",
            source,
            "-o",
            program,
            "-lm",
        ]
    )
    return _run([*runner, program])


def _run(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, f"{command}: {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout


def optional(module):
    """Import one of our optional dependencies, or treat it as unavailable."""
    try:
        return importlib.import_module(module)
    except ImportError:
        return unavailable(f"needs {module}")

"""Builds core/ and the C programs that check it, and runs them here and on emulated 64-bit ARM."""

import atexit
import functools
import importlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

CORE = Path(__file__).resolve().parents[2] / "core"
TARGETS = ("host", "aarch64")
_FLAGS = ["-Wall", "-Wextra", "-Werror"]
_SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# The compiler, its flags, and what runs its programs.
_TOOLS = {
    "host": ("cc", ["-O3"], []),
    "aarch64": ("aarch64-linux-gnu-gcc", ["-O2", "-static"], ["qemu-aarch64"]),
    "sanitized": ("gcc", ["-O1", "-g", *_SANITIZERS], []),
}


def unavailable(reason):
    """Skip, except in CI, where a check that quietly stops running is a failure."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def runner(target):
    """What to put before the name of a program that was built for `target`."""
    compiler, _, emulator = _TOOLS[target]
    for tool in ["make", compiler, *emulator]:
        if not shutil.which(tool):
            unavailable(f"needs {tool} (Debian: make, gcc-aarch64-linux-gnu, qemu-user)")
    return emulator


@functools.cache
def built_core(target):
    """A folder with librsr.a and rsr-search for one of TARGETS, or "sanitized"."""
    runner(target)
    compiler, flags, _ = _TOOLS[target]
    folder = tempfile.mkdtemp(prefix="rsr-core-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    settings = [f"BUILD={folder}", f"CC={compiler}", f"CFLAGS={' '.join(flags + _FLAGS)}"]
    _run(["make", "-j2", "-C", CORE, *settings])
    return Path(folder)


def compile_c(source, target, folder, flags=()):
    """Build `source` with the library. Headers are found from core/, as "forest/walk.h"."""
    library, (compiler, own, _) = built_core(target) / "librsr.a", _TOOLS[target]
    program = Path(folder) / f"{Path(source).stem}-{target}"
    needed = ["-D_GNU_SOURCE", "-ffp-contract=off", "-fno-math-errno", "-Wno-psabi", f"-I{CORE}"]
    _run([compiler, *own, *_FLAGS, *needed, *flags, source, library, "-o", program, "-lm"])
    return program


def run_c(source, target, folder, arguments=(), flags=()):
    """Build `source` in `folder`, run it and return what it prints."""
    return _run([*runner(target), compile_c(source, target, folder, flags), *arguments])


def _run(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, f"{command}: {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout


def optional(module):
    """Import one of our optional dependencies, or treat it as unavailable."""
    try:
        return importlib.import_module(module)
    except ImportError:
        return unavailable(f"needs {module}")

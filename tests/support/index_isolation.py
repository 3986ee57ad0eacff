"""Runs code in a forked child, so that a crash or a hang fails one test and not the whole run."""

import functools
import multiprocessing
import warnings

PATIENCE = 180  # seconds; only a hang takes this long


def start(function, *args, **kwargs):
    child = multiprocessing.get_context("fork").Process(target=function, args=args, kwargs=kwargs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # other tests leave threads behind
        child.start()
    return child


def exit_code(child):
    child.join(PATIENCE)
    if child.is_alive():
        child.kill()
        child.join()
        raise AssertionError("the child process hangs")
    return child.exitcode


def isolated(test):
    """Decorates a test. The child's traceback shows in the captured stderr."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        assert exit_code(start(test, *args, **kwargs)) == 0

    return run

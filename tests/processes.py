"""Scripts that run in a process of their own."""

import os
import signal
import subprocess
import sys
import time


def printed_by(script, *words):
    """JAX's cache is off, since a write that fails would leave a torn entry for other tests."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.check_output(
        [sys.executable, "-c", script, *words], env=environment, text=True
    )


def seconds_to_end_after_interrupt(script, **environment):
    """Ctrl-C comes once the script has printed a line."""
    environment = os.environ | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test runner in the background ignores Ctrl-C, and a child would inherit that.
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with subprocess.Popen(
        [sys.executable, "-c", restore + script], env=environment, **pipes
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        start, errors = time.monotonic(), process.communicate(timeout=200)[1]
    assert (process.returncode, errors.split()[-1]) == (-signal.SIGINT, "KeyboardInterrupt"), errors
    return time.monotonic() - start

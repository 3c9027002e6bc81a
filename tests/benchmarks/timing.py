"""What the benchmarks share."""

import itertools
import os
import subprocess
import sys
import time


def seconds(function, repeats=3):
    """The least CPU time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def output_of(python, code, *arguments, given=None):
    """What ``code`` prints. Another Python gets no PYTHONPATH, and so has its own localcov."""
    own = python == sys.executable
    environment = {k: v for k, v in os.environ.items() if own or k != "PYTHONPATH"}
    return subprocess.check_output([python, "-c", code, *arguments], input=given, env=environment)


def table(header, rows):
    """Print a Markdown table."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)

"""The peak memory of a process, on Linux."""

import re
from pathlib import Path


def peak_megabytes(process="self"):
    """Unlike `getrusage`, this does not count what the process's parent held."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0

"""Running the programs that we compare with."""

import subprocess


def mrtrix(*command: object, threads: int | None = None) -> str:
    """Run an MRtrix3 command and return what it prints."""
    words = [*map(str, command), "-quiet", "-force"]
    if threads is not None:
        words += ["-nthreads", str(threads)]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout

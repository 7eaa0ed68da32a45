"""Entry point for `python -m`, and for running this file directly, which omits the working directory from sys.path."""

import os
import sys

lazy from mavevents_workers.cli import main

if __name__ == "__main__":
    # Running the file puts its directory first in sys.path, where our subpackages would shadow top-level packages.
    package_directory = os.path.dirname(os.path.realpath(__file__))
    sys.path[:] = [entry for entry in sys.path if entry != package_directory]
    main()

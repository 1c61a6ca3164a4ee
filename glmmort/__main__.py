"""The entry point of ``python -m glmmort``."""

import sys

from glmmort._cli.command import main

if __name__ == "__main__":
    sys.exit(main())

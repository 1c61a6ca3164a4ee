"""The command line: fit and compare models on the bundled data, or on a file."""

from glmmort._cli.command import main

__all__ = ["main"]

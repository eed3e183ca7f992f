"""The `bls` command. Each group of commands is imported only when one of them is run."""

from ._main import main

__all__ = ["main"]

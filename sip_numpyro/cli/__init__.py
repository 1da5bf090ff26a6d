"""The ``sip-numpyro`` command."""

from .arguments import main

__all__ = ["main"]

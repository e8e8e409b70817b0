"""The `ruinlab` command."""

from ruinlab.pipelines._cli.app import main

__all__ = ["main"]

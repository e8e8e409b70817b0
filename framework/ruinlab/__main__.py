"""`python -m ruinlab` is the `ruinlab` command."""

import importlib

if __name__ == "__main__":
    importlib.import_module("ruinlab.pipelines._cli.app").main()

"""Count the vector and the scalar arithmetic in the assembly of the compiled kernels."""

import os
import re
import subprocess
import sys
import tempfile

import ruinlab as rl
from benchmarks.sweeps import U, axis, perturbed_model

_X86 = re.compile(r"^\s*v?(?:fn?m(?:add|sub)\d*|add|mul|div|sub)(pd|sd)\b", re.M)
_ARM = re.compile(r"^\s*f(?:ml[as]|madd|add|mul|div|sub)(?:\.2d)?\s+(v|d)\d", re.M)


def assembly() -> None:
    # numba cannot show cached code, so a fresh process compiles into an empty cache.
    with tempfile.TemporaryDirectory() as cache:
        subprocess.run(
            [sys.executable, "-m", __name__],
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
            check=True,
            stderr=subprocess.DEVNULL,
        )


def _count() -> None:
    from ruinlab.plugins._kernels import compiled, compiled_march

    model = perturbed_model(axis("premium", 1.1, 3, 2048), 0.8)
    for each in (model, {"kind": "dividend_barrier", "base": model, "level": 5}):
        rl.evaluate(each, "ruin_probability", u=U[:3], t=5)
    for name, kernel in (vars(compiled) | vars(compiled_march)).items():
        is_helper = getattr(kernel, "targetoptions", {}).get("no_cpython_wrapper")
        for signature in () if is_helper else getattr(kernel, "signatures", ()):
            text = kernel.inspect_asm(signature)
            kinds = _X86.findall(text) + _ARM.findall(text)
            packed = sum(kind in ("pd", "v") for kind in kinds)
            widest = next((register for register in ("zmm", "ymm", "xmm") if register in text), "vector")
            print(
                f"{name}, {signature[0].dtype}: {packed} vector ({widest}) and {len(kinds) - packed} scalar operations"
            )


if __name__ == "__main__":
    _count()

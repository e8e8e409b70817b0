"""Run the benchmarks: `python -m benchmarks [NAME ...]`."""

import platform
import sys
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    books,
    cluster,
    costs,
    estimates,
    fitting,
    general_laws,
    insurers,
    levels,
    ordinary_work,
    pipelines,
    risk,
    startup,
    sweeps,
    theory,
    vectorisation,
    workers,
)

SUITES = {
    "actuar": sweeps.against_actuar,
    "contagion": sweeps.contagion,
    "horizon": sweeps.horizon,
    "dividends": sweeps.dividends,
    "large": sweeps.large_model,
    "pareto": general_laws.pareto_curve,
    "books": books.capital,
    "treaties": books.treaties,
    "var": risk.value_at_risk,
    "backwards": risk.backwards,
    "levels": levels.levels,
    "theory": theory.theory,
    "pages": theory.pages,
    "uncertain": insurers.uncertain,
    "annual": insurers.annual,
    "five_years": insurers.five_years,
    "years": fitting.years,
    "ordinary": ordinary_work.main,
    "estimates": estimates.true_over_estimated,
    "single": sweeps.single,
    "workers": workers.workers,
    "cluster": cluster.cluster,
    "disk": pipelines.to_disk,
    "scaling": pipelines.scaling,
    "startup": startup.startup,
    "fit": fitting.fitting,
    "recovery": fitting.recovery,
    "costs": costs.by_quantity,
    "growth": costs.growth,
    "assembly": vectorisation.assembly,
}


def main() -> None:
    names = sys.argv[1:] or [name for name in SUITES if name not in ("recovery", "years")]  # those take long
    if unknown := set(names) - set(SUITES):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    stack = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "zarr", "dask"))
    print(f"{processor}; Python {platform.python_version()}, {stack}")
    import scipy.linalg  # noqa: F401 (loads its BLAS, so that the limit applies to it)

    with threadpool_limits(1):
        for name in names:
            print(f"\n# {name}", flush=True)
            SUITES[name]()


if __name__ == "__main__":
    main()

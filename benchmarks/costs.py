"""The cost of every quantity, and how cost grows."""

from typing import Any

import numpy as np

import ruinlab as rl
from benchmarks.sweeps import U, axis, dense_law, perturbed_model, renewal_model
from benchmarks.timing import best_time, duration
from ruinlab._interfaces.quantity import example_arguments
from ruinlab.plugins import quantities

_TIMED_ELSEWHERE = {"treaty_premium", "expected_recoveries", "exhaustion_probability", "surplus_survival"}
_TIMED_ELSEWHERE |= {"surplus_quantile", "optimal_dividends"}


def _per_model(model: Any, quantity: str, models: int, **arguments: Any) -> str:
    return duration(best_time(lambda: rl.evaluate(model, quantity, **arguments), 2)[0] / models)


def by_quantity() -> None:
    print("one value for each of 4,096 perturbed two-regime models, a model (and for one model alone)")
    for cls in (getattr(quantities, name) for name in quantities.__all__):
        if cls.quantity in _TIMED_ELSEWHERE:
            continue
        times = []
        for premium, count in ((axis("premium", 1.9, 3, 4096), 4096), (2.0, 1)):
            model = perturbed_model(premium, 0.8)
            if "dividend" in cls.quantity or "barrier" in cls.quantity:
                model = {"kind": "dividend_barrier", "base": model, "level": 5}
            arguments = example_arguments(cls)
            if cls.quantity == "expected_bailouts":
                model, arguments = {"kind": "bailout", "base": model}, arguments | {"delta": 0.05}
            times.append(_per_model(model, cls.quantity, count, **arguments))
        print(f"  {cls.quantity:28}{times[0]:>10} ({times[1]})", flush=True)
    size = {"law": "pareto", "shape": 2.5, "scale": 1.5}
    pareto = {"kind": "cramer_lundberg", "premium": axis("premium", 1.1, 2, 8), "rate": 1, "size": size}
    debit = {"kind": "debit_interest", "base": pareto, "rate": 0.1}
    print("solvers that take one model at a time, ruin_probability with Pareto claims, a model")
    for name, model, more in (
        ("renewal", pareto, {}),
        ("renewal", pareto, {"t": 10}),
        ("volterra", debit, {}),
        ("monte_carlo", pareto, {"t": 10}),
    ):
        print(
            f"  {name + ' at t = 10' * bool(more):28}"
            f"{_per_model(model, 'ruin_probability', 8, u=10, solver=name, **more):>10}",
            flush=True,
        )


def growth() -> None:
    def swept(phases: int, models: int, **arguments: Any) -> str:
        rng = np.random.default_rng(0)
        model = renewal_model(
            dense_law(rng, phases // 2), dense_law(rng, phases - phases // 2), loading=axis("loading", 0.1, 0.5, models)
        )
        return _per_model(model, "ruin_probability", models, **{"u": U} | arguments)

    def line(title: str, figures: dict[Any, str]) -> None:
        print(f"{title}: " + ", ".join(f"{key}: {value}" for key, value in figures.items()), flush=True)

    print("ruin_probability, a model; 6 phases, 4,096 models and 100 even values of u unless said")
    line(
        "phases (1,024 models from 24 on)",
        {phases: swept(phases, 4096 if phases < 20 else 1024) for phases in (2, 6, 12, 24, 32, 48, 50, 64, 96)},
    )
    line("models", {models: swept(6, models) for models in (1, 8, 31, 32, 128, 142, 256, 1024, 4096, 65536)})
    line("values of u", {count: swept(6, 4096, u=np.linspace(0, 99, count)) for count in (1, 10, 100, 1000)})
    uneven = {"logarithmic": np.geomspace(0.1, 99, 100), "random": np.random.default_rng(0).uniform(0, 99, 100)}
    line("100 uneven values of u", {name: swept(6, 4096, u=values) for name, values in uneven.items()})
    line("horizon", {t: swept(6, 4096, t=t) for t in (1, 10, 100, 10_000)})

"""Sweeps in memory, through the public interface, model construction and labelling included."""

import shutil
import subprocess
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import ruinlab as rl
from benchmarks import peers
from benchmarks.timing import STUDIES, agree, at_most, best_in_turns, best_time, duration, faster

U = np.arange(100.0)
START = np.array([0.5, 0.5])


def axis(name: str, start: float, stop: float, count: int) -> xr.DataArray:
    values = np.linspace(start, stop, count)
    return xr.DataArray(values, {name: values}, name)


def _ruin(study: str, repeats: int = 3) -> tuple[float, xr.DataArray]:
    seconds, psi = best_time(lambda: rl.evaluate(rl.load_model(STUDIES / study), "ruin_probability", u=U), repeats)
    return seconds * len(U) / psi.size, psi


def _has_actuar() -> bool:
    found = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(actuar)"], capture_output=True).returncode
    )
    if not found:
        print("skipped: R's actuar is not installed (Debian: r-cran-actuar)")
    return bool(found)


def _actuar(arrivals: str, loadings: np.ndarray) -> list[float]:
    """Its seconds for a model, and then its values."""
    command = ["Rscript", str(Path(__file__).with_name("actuar.R")), arrivals, *map(str, loadings)]
    return list(map(float, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()))


def against_actuar() -> None:
    if not _has_actuar():
        return
    for arrivals, count, target in (("poisson", 1000, 1000), ("renewal", 60, 5000)):
        ours, psi = _ruin(f"bench_{arrivals}.toml", repeats=7)
        sample = psi.isel(loading=np.linspace(0, psi.sizes["loading"] - 1, count).astype(int))
        theirs, *values = _actuar(arrivals, sample.loading.values)
        # actuar stops its iteration for renewal arrivals at a step of 1e-8.
        agree(sample.values.ravel(), values, rtol=1e-9 if arrivals == "poisson" else 1e-4)
        faster(f"bench_{arrivals}, a model", ours, "actuar", theirs, target)


def _sampled(psi: xr.DataArray, count: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.random.default_rng(0).integers(psi.shape[:2], size=(count, 2)).T
    return np.column_stack([psi.c_normal[rows], psi.c_contagion[columns]]), psi.values[rows, columns]


def contagion() -> None:
    ours, psi = _ruin("bench_contagion.toml")
    premiums, values = _sampled(psi, 2000)
    theirs, expected = best_time(lambda: [peers.schur_ruin(peers.CONTAGION, each, START, U) for each in premiums])
    agree(values, expected, rtol=1e-9)
    faster("bench_contagion in memory, a model", ours, "the SciPy loop", theirs / len(premiums), 60)


def horizon() -> None:
    """A sixtieth of the study in turns with the peer; and then the whole of it once, since that takes a minute."""
    study = tomllib.loads((STUDIES / "bench_contagion.toml").read_text())["model"]
    part = study | {"premium": [axis("c_normal", 1, 3, 16), axis("c_contagion", 1, 10, 1000)]}
    premiums, values = _sampled(rl.evaluate(part, "ruin_probability", u=U, t=10), 150)

    def peer() -> list[np.ndarray]:
        return [peers.schur_horizon(peers.CONTAGION, each, START, U, 10.0) for each in premiums]

    agree(values, peer(), rtol=0, atol=1e-8)
    ours, theirs = best_in_turns((lambda: rl.evaluate(part, "ruin_probability", u=U, t=10), 1), (peer, 1), rounds=5)
    began = time.perf_counter()
    rl.evaluate(rl.load_model(STUDIES / "bench_contagion.toml"), "ruin_probability", u=U, t=10)
    for work, seconds in (("16,000 models", ours / 16_000), ("a million, once", (time.perf_counter() - began) / 1e6)):
        faster(f"bench_contagion at t = 10, {work}", seconds, "the SciPy loop at 31 nodes", theirs / len(premiums), 120)


def perturbed_model(premium: Any, volatility: Any) -> dict[str, Any]:
    sizes = [{"law": "exponential", "mean": 1}, {"law": "exponential", "mean": 2}]
    regimes = {"switching": [[-0.5, 0.5], [1, -1]], "rates": [1, 0.5], "sizes": sizes, "initial": 0}
    return {"kind": "markov_modulated", "premium": [premium, 2], "volatility": [volatility, 0.5], **regimes}


def dividends() -> None:
    premium, volatility, level = axis("premium", 1.1, 3, 100), axis("volatility", 0.3, 2, 100), axis("level", 1, 50, 50)
    model = {"kind": "dividend_barrier", "base": perturbed_model(premium, volatility), "level": level}
    ours, value = best_time(lambda: rl.evaluate(rl.load_model(model), "expected_dividends", u=1, delta=0.03))
    rates = np.array([[-1.5, 0.5, 1, 0], [1, -1.5, 0, 0.5], [1, 0, -1, 0], [0, 0.5, 0, -0.5]])
    picks = np.random.default_rng(0).integers(100, size=(300, 2))
    cases = [(np.array([premium.values[i], 2]), np.array([volatility.values[j], 0.5]) ** 2) for i, j in picks]
    for stacked, peer, target in (
        (False, "the SciPy loop", 30),
        (True, "that loop with its barriers in one stacked solve", 20),
    ):
        theirs, expected = best_time(
            lambda stacked=stacked: [
                peers.perturbed_dividends(rates, *each, 0.03, 1.0, level.values, stacked) for each in cases
            ]
        )
        agree(value.values[picks[:, 0], picks[:, 1]], expected, rtol=1e-9)
        faster("dividends at 50 barriers, a model", ours / 10_000, peer, theirs / len(cases), target)


def dense_law(rng: np.random.Generator, phases: int) -> tuple[np.ndarray, np.ndarray]:
    rates = rng.random((phases, phases)) / phases
    np.fill_diagonal(rates, 0)
    np.fill_diagonal(rates, -rates.sum(axis=1) - rng.uniform(0.5, 2, phases))
    return rng.dirichlet(np.ones(phases)), rates


def renewal_model(waits: Any, sizes: Any, **pricing: Any) -> dict[str, Any]:
    laws = [{"law": "phase_type", "initial": initial, "generator": rates} for initial, rates in (waits, sizes)]
    return {"kind": "sparre_andersen", "waits": laws[0], "size": laws[1], **pricing}


def large_model() -> None:
    rng = np.random.default_rng(0)
    (start, waits), (begin, sizes) = dense_law(rng, 100), dense_law(rng, 100)
    renewal = renewal_model((start, waits), (begin, sizes), premium=1.3)
    switching, rates, decays = (
        waits - np.diag(waits.sum(axis=1)),
        rng.uniform(0.5, 1.5, 100),
        rng.uniform(0.8, 1.5, 100),
    )
    laws = [{"law": "exponential", "rate": each} for each in decays]
    regimes = {"switching": switching, "rates": rates, "sizes": laws, "initial": start}
    for title, model, blocks in (
        (
            "waits and claims of 100 phases each",
            renewal,
            [[waits, -np.outer(waits.sum(axis=1), begin)], [-np.outer(sizes.sum(axis=1), start), sizes]],
        ),
        (
            "100 regimes with a claim law each",
            {"kind": "markov_modulated", "premium": 1.3, **regimes},
            [[switching - np.diag(rates), np.diag(rates)], [np.diag(decays), -np.diag(decays)]],
        ),
    ):
        ours, psi = best_time(lambda model=model: rl.evaluate(rl.load_model(model), "ruin_probability", u=U), 15)
        theirs, expected = best_time(
            lambda blocks=blocks: peers.schur_ruin(np.block(blocks), np.full(100, 1.3), start, U), 15
        )
        agree(psi, expected, rtol=1e-8)
        faster(title, ours, "the ordered Schur form", theirs, 1.5)


def single() -> None:
    """One question in a loop, from its mapping; a capital beside one probability; and a long chain of phases."""
    size = {"law": "hyperexponential", "weights": [0.1, 0.3, 0.6], "rates": [0.2, 1, 3]}
    models = [
        {"kind": "cramer_lundberg", "loading": each, "rate": 1, "size": size} for each in np.linspace(0.1, 1, 200)
    ]
    ours = best_time(lambda: [rl.evaluate(each, "ruin_probability", u=U) for each in models])[0] / len(models)
    if _has_actuar():
        theirs = _actuar("poisson", np.linspace(0.1, 1, 1000))[0]
        faster("one question in a loop", ours, "actuar", theirs, 1)
        curve, loadings = (
            rl.prepare(models[0], "ruin_probability", vary="loading", u=U),
            np.linspace(0.1, 1, 1000).tolist(),
        )
        prepared, curves = best_time(lambda: [curve(each) for each in loadings])
        agree(curves[-1], rl.evaluate(models[-1], "ruin_probability", u=U), rtol=1e-12)
        faster("one prepared curve", prepared / len(loadings), "actuar", theirs, 10)
    batch = rl.load_model(perturbed_model(axis("premium", 1.8, 3, 2048), 0.8))
    one = best_time(lambda: rl.evaluate(batch, "ruin_probability", u=10, t=1), 2)[0]
    capital = best_time(lambda: rl.evaluate(batch, "required_capital", probability=0.005, t=1), 2)[0]
    at_most("a one-year capital", capital, "one probability", one, 3)
    chain = models[0] | {"size": {"law": "erlang", "shape": 1000, "rate": 1000}}
    seconds = best_time(lambda: rl.evaluate(chain, "ruin_probability", u=U), 1)[0]
    print(f"Erlang claims of 1,000 phases: {duration(seconds)}")
    erlang = {"law": "erlang", "shape": 999, "rate": 999}
    both = {"kind": "sparre_andersen", "loading": 0.2, "waits": erlang, "size": erlang}
    seconds = best_time(lambda: rl.evaluate(both, "ruin_probability", u=U), 1)[0]
    print(f"Erlang waits and claims of 999 phases each: {duration(seconds)}")

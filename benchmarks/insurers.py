"""Uncertain parameters, lines, annual treaties and plans, each beside its peer or its plain twin."""

import tempfile
import time
import tomllib
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import ruinlab as rl
from benchmarks.timing import faster

SIZE = {"law": "lognormal", "mu": 9, "sigma": 1.6}
LAYER = {"attachment": 1e6, "width": 1e6, "reinstatements": 1, "loading": 0.4}


def _seconds(work, repeats: int = 5) -> float:
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def _asking(model, quantity, repeats=5, **arguments) -> float:
    return _seconds(lambda: rl.evaluate(model, quantity, **arguments), repeats)


def _megabytes(model, quantity, **arguments) -> float:
    tracemalloc.start()
    rl.evaluate(model, quantity, **arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _book(rate):
    return {"kind": "cramer_lundberg", "rate": rate, "size": SIZE, "loading": 0.1}


def _drawn(base, *paths, cv=0.1):
    return {"kind": "uncertain", "base": base, "factors": [{"of": [each], "cv": cv} for each in paths]}


def _lines(count: int, *common: str):
    lines = {"kind": "portfolio", "lines": {f"line{k}": _book(100 * (k + 1)) for k in range(count)}}
    return _drawn(lines, *(f"lines.line{k}.rate" for k in range(count)), *common)


def _against_gemact(name: str, ours: float, layer: bool) -> None:
    try:
        import gemact
    except ImportError:
        print(f"{name}: {ours * 1e3:.1f} ms (gemact is not installed)")
        return

    def theirs():
        counts = ("poisson", {"mu": 1000}) if layer else ("nbinom", {"n": 100, "p": 0.5})
        terms = {"deductible": 1e6, "cover": 1e6, "n_reinst": 1, "reinst_percentage": 1.0} if layer else {}
        model = gemact.LossModel(
            frequency=gemact.Frequency(dist=counts[0], par=counts[1]),
            severity=gemact.Severity(dist="lognormal", par={"scale": np.exp(9), "shape": 1.6}),
            policystructure=gemact.PolicyStructure(layers=gemact.Layer(**terms)),
            aggr_loss_dist_method="fft",
            n_aggr_dist_nodes=2**15,
            n_sev_discr_nodes=2**10 if layer else 2**15,
            sev_discr_step=1e3,
        )
        return model.pure_premium_dist if layer else model.ppf(0.995)

    with warnings.catch_warnings(action="ignore"):
        print(f"{name}: {ours * 1e3:.2f} ms, {_seconds(theirs) / ours:.1f} times as fast as gemact")


def uncertain() -> None:
    risk = {"confidence": 0.995}
    _against_gemact(
        "negative binomial value at risk", _asking(_drawn(_book(100), "rate"), "value_at_risk", 30, **risk), False
    )
    swept = _book(xr.DataArray(np.geomspace(100, 1e4, 1000), dims="rate"))
    ratio = _asking(_drawn(swept, "rate"), "value_at_risk", **risk) / _asking(swept, "value_at_risk", **risk)
    print(f"the same in a sweep: {ratio:.1f} times the cost with Poisson counts")
    print(f"three lines with allocation: {_asking(_lines(3), 'tail_value_at_risk', by_line=True, **risk) * 1e3:.0f} ms")
    for rate in (100, 10**4, 10**6):
        drawn, plain = (
            _asking(each, "required_capital", 2, t=1, **risk) for each in (_drawn(_book(rate), "rate"), _book(rate))
        )
        print(
            f"one-year capital, {rate:,} claims, one factor: {drawn:.2f} s, {drawn / plain:.0f} times the cost without"
        )
    for count in (25, 50):
        model, asked = _lines(count, "lines.*.rate"), {"by_line": True, **risk}
        took, held = _asking(model, "value_at_risk", 1, **asked), _megabytes(model, "value_at_risk", **asked)
        print(f"{count} lines, own and common factors, with allocation: {took:.1f} s, {held:.0f} MB")


def _simulated_years(rate: float, attachment: float, normal: bool) -> float:
    """A million years in NumPy, for a layer as wide as its attachment. If `normal`, so is the sum of smaller claims."""
    rng, law = np.random.default_rng(0), rl.load_law(SIZE)
    chance = float(law.survival(np.array(attachment))) if normal else 1.0
    year = np.arange(10**6).repeat(rng.poisson(rate * chance, 10**6))
    claims = law.inverse_survival(chance * rng.random(len(year))) if normal else rng.lognormal(9, 1.6, len(year))
    recovered = np.minimum(np.bincount(year, np.clip(claims - attachment, 0, attachment), 10**6), 2 * attachment)
    small = rng.normal(2.7e7, 2.2e6, 10**6) if normal else 0.0
    return float(np.quantile(small + np.bincount(year, claims, 10**6) - recovered, 0.995))


def annual() -> None:
    treaty = {"kind": "annual_treaty", "base": _book(1000), "layers": [LAYER]}
    _against_gemact("a layer's price", _asking(treaty, "treaty_premium", 20), True)
    swept = treaty | {"layers": [LAYER | {"attachment": xr.DataArray(np.linspace(5e5, 2e6, 100), dims="attachment")}]}
    _against_gemact("the same in a sweep, a treaty", _asking(swept, "treaty_premium") / 100, True)
    for rate, attachment, normal in ((50, 2e5, False), (1000, 1e6, True)):
        net = treaty | {"base": _book(rate), "layers": [LAYER | {"attachment": attachment, "width": attachment}]}
        ours = _asking(net, "value_at_risk", confidence=0.995)
        theirs = _seconds(partial(_simulated_years, rate, attachment, normal), 1)
        peer = "small claims taken as normal" if normal else "every claim drawn"
        faster(f"net value at risk, {rate:,} claims", ours, f"a million years with {peer}", theirs, 30)
    plan, levels = {"kind": "plan", "base": _book(300)}, np.linspace(0, 2e7, 100)
    print(f"a five-year plan's ruin curve: {_asking(plan, 'ruin_probability', u=levels, t=5) * 1e3:.0f} ms")
    monthly, asked = plan | {"period": 1 / 12}, {"u": levels, "t": 10}
    took, held = _asking(monthly, "ruin_probability", 1, **asked), _megabytes(monthly, "ruin_probability", **asked)
    print(f"120 monthly periods: {took:.1f} s, {held:.0f} MB")


def five_years() -> None:
    """The worked study for 1,000 retentions. Its many small steps hold the GIL, so it takes processes, not threads."""
    study = tomllib.loads((Path(__file__).parents[1] / "data/studies/five_years.toml").read_text("utf-8"))
    study["parameters"] = {"retention": {"start": 0.5, "stop": 3, "num": 1000}, "target": [20]}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        cube = rl.run(study, Path(folder) / "five_years.zarr", scheduler="local", workers=2)
        took, failed = time.perf_counter() - began, int(cube["ruin"].isnull().sum() + cube["dividends"].isnull().sum())
    print(f"1,000 treaties over five years: {took:.0f} s, {failed} cells failed")

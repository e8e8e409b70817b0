"""The value at risk against two aggregate-loss packages, and the cost of questions asked backwards."""

import contextlib
import io
import logging
import warnings

import numpy as np
import xarray as xr

import ruinlab as rl
from benchmarks.timing import agree, at_most, best_in_turns, best_time, faster

NODES, STEP = 2**16, 0.5


def by_gemact():
    from gemact import Frequency, LossModel, Severity

    model = LossModel(
        frequency=Frequency(dist="poisson", par={"mu": 100}),
        severity=Severity(dist="lognormal", par={"scale": 1, "shape": 1.8}),
        aggr_loss_dist_method="fft",
        sev_discr_method="massdispersal",
        n_sev_discr_nodes=NODES,
        sev_discr_step=STEP,
        n_aggr_dist_nodes=NODES,
    )
    return float(model.ppf(0.995))


def by_aggregate():
    from aggregate import build

    return float(build("agg Book 100 claims sev lognorm 1.8 poisson", log2=16, bs=STEP, normalize=False).q(0.995))


def by_fine_lattice(nodes=2**23, step=1 / 512):
    """The reference: a damped FFT of claims rounded to the nearest point."""
    from scipy.special import ndtr

    masses = np.diff(ndtr(np.log((np.arange(nodes) + 0.5) * step) / 1.8), prepend=0)
    damping = np.exp(-20 * np.arange(nodes) / nodes)
    below = np.cumsum(np.fft.irfft(np.exp(100 * (np.fft.rfft(masses * damping) - 1))) / damping)
    return float(np.interp(0.995, below[: nodes // 2], (np.arange(nodes // 2) + 0.5) * step))


def value_at_risk() -> None:
    model = {"kind": "cramer_lundberg", "premium": 0, "rate": 100, "size": {"law": "lognormal", "mu": 0, "sigma": 1.8}}

    def single():
        return float(rl.evaluate(model, "value_at_risk", confidence=0.995, t=1))

    laws = model["size"] | {"sigma": xr.DataArray(np.linspace(1.7, 1.9, 256), dims="model")}
    swept = best_time(lambda: rl.evaluate(model | {"size": laws}, "value_at_risk", confidence=0.995, t=1))[0] / 256
    found, exact = single(), by_fine_lattice()
    agree(found, exact, rtol=1e-6)
    logging.disable()
    for name, peer in (("gemact", by_gemact), ("aggregate", by_aggregate)):
        try:
            with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
                (ours, theirs), value = best_in_turns((single, 50), (peer, 2)), peer()
        except ImportError:
            print(f"skipped: {name} is not installed")
            continue
        faster("99.5% value at risk of 100 lognormal claims", ours, name, theirs, 20)
        faster("the same, for each of 256 laws in a sweep", swept, name, theirs, 20)
        print(f"  relative errors: {abs(found / exact - 1):.0e} against {abs(value / exact - 1):.0e}")


def backwards() -> None:
    loading = xr.DataArray(np.linspace(0.16, 0.28, 20_000), dims="model")
    size = {
        "law": "retained",
        "base": {"law": "hyperexponential", "weights": [0.7, 0.3], "rates": [2, 0.5]},
        "share": 0.9,
    }
    model = rl.load_model(
        {"kind": "cramer_lundberg", "loading": loading, "reinsurer_loading": 0.3, "rate": 1, "size": size}
    )
    asked = {"model": model, "quantity": "ruin_probability", "u": 20}
    for name, limit, work in (
        ("seek", 15, lambda: rl.seek(**asked, vary={"reinsurer_loading": (-5, 1)}, target=0.05)),
        ("optimize", 60, lambda: rl.optimize(**asked, vary={"size.share": (0.4, 1)}, goal="min")),
        ("sensitivity", 5, lambda: rl.sensitivity(**asked, to="size.share")),
    ):
        with warnings.catch_warnings(action="ignore"):
            ours, one = best_in_turns((work, 1), (lambda: rl.evaluate(**asked), 5))
        at_most(f"{name} on 20,000 models", ours, "one evaluation", one, limit)

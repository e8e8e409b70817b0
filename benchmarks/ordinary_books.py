"""Random questions about books with draws, lines, annual treaties and plans: how many are refused, and how fast.

    python -m benchmarks.ordinary_books SEED COUNT [--check]

With --check, the answers for books of few enough claims are also compared with a simulation.
"""

import signal
import sys
import time
import warnings

import numpy as np

import ruinlab as rl

LIMIT = 10


def _round(amount: float) -> float:
    return float(f"{amount:.2g}")


def _line(rng, most: float) -> tuple[dict, float, rl.SizeLaw]:
    mean, rate = _round(10 ** rng.uniform(2, 5)), _round(10 ** rng.uniform(0.5, np.log10(most)))
    size = [
        {"law": "lognormal", "mean": mean, "cv": _round(rng.uniform(0.5, 4))},
        {"law": "gamma", "mean": mean, "cv": _round(rng.uniform(0.5, 2))},
        {"law": "pareto", "shape": _round(rng.uniform(1.8, 4)), "scale": 2 * mean},
        {"law": "exponential", "mean": mean},
        {"law": "empirical", "values": np.ceil(mean * rng.lognormal(0, 1, 300)).tolist()},
    ][rng.choice(5, p=[0.35, 0.2, 0.2, 0.1, 0.15])]
    law = rl.load_law(size)
    size = {"law": "retained", "base": size} | ({"limit": 20 * mean} if rng.random() < 0.3 else {})
    loading = float(rng.choice([0.05, 0.1, 0.2]))
    if rng.random() < 0.2:
        terms = {"switching": [[0, 0.5], [3, 0]], "rates": [rate, 3 * rate], "sizes": [size] * 2}
        return {"kind": "markov_modulated", "loading": loading, **terms}, 1.3 * rate, law
    return {"kind": "cramer_lundberg", "loading": loading, "rate": rate, "size": size}, rate, law


def question(seed: int, number: int) -> tuple[str, dict, str, dict, float]:
    """A label, a model, a quantity, its arguments, and the claims a year."""
    rng = np.random.default_rng([seed, number])
    most = 10 ** rng.choice([2, 3, 6])
    lines = {f"line{at}": _line(rng, most) for at in range(rng.choice([1, 1, 2, 3]))}
    several, factors = len(lines) > 1, []
    model = {"kind": "portfolio", "lines": {name: each[0] for name, each in lines.items()}}
    model, label = (model, f"{len(lines)} lines") if several else (lines["line0"][0], "1 line")
    rates = {
        name: f"lines.{name}." * several + ("rate" if "rate" in each[0] else "rates") for name, each in lines.items()
    }
    factors += [
        {"of": [path], "cv": float(rng.choice([0.05, 0.1, 0.2]))} for path in rates.values() if rng.random() < 0.7
    ]
    if rng.random() < 0.3:
        sizes = [path.replace("rates", "sizes.*.base").replace("rate", "size.base") for path in rates.values()]
        factors.append({"of": sizes, "cv": 0.05})
    label += f", {len(factors)} factors" + ", regimes" * any("rates" in each for each in rates.values())
    model = {"kind": "uncertain", "base": model, "factors": factors} if factors or not several else model
    claims = sum(each[1] for each in lines.values())
    outgo = sum(each[1] * float(each[2].mean_size()) for each in lines.values())
    spread, confidence = _round(outgo * np.sqrt(0.01 + 4 / claims)), float(rng.choice([0.9, 0.99, 0.995]))
    asked = [("value_at_risk", {"confidence": confidence}), ("tail_value_at_risk", {"confidence": confidence})]
    if annual := rng.random() < 0.35:
        point = _round(max(float(law.inverse_survival(min(0.5, 1 / rate))) for _, rate, law in lines.values()))
        low = {"attachment": point, "width": 2 * point, "reinstatements": int(rng.choice(3)), "loading": 0.3}
        high = {"attachment": 3 * point, "width": 5 * point, "reinstatements": 1, "loading": 0.5}
        stop = {"attachment": _round(outgo + spread), "width": 2 * spread, "share": 0.9, "loading": 0.5}
        terms = [{"layers": [low]}, {"layers": [low, high]}, {"stop_loss": stop}][
            kind := rng.choice(3, p=[0.6, 0.2, 0.2])
        ]
        model, label = {"kind": "annual_treaty", "base": model, **terms}, f"{label}, {['layer', 'tower', 'stop'][kind]}"
        asked += [("treaty_premium", {}), ("exhaustion_probability", {})]
    if rng.random() < 0.3:
        model = {"kind": "plan", "base": model, "growth": float(rng.choice([0, 0.05])), "interest": 0.02}
        model, label, start = model | {"dividends_above": 3 * spread}, f"{label}, plan", {"u": 2 * spread, "t": 5}
        asked = [("ruin_probability", start), ("required_capital", {"confidence": 0.9, "t": 5})]
        asked += [("expected_dividends", start | {"delta": 0.05}), ("surplus_quantile", start | {"probability": 0.25})]
    elif not annual:
        asked += [
            ("ruin_probability", {"u": 2 * spread, "t": 1}),
            ("required_capital", {"confidence": confidence, "t": 1}),
        ]
        asked += [(name, arguments | {"by_line": True}) for name, arguments in asked[:2] if several]
    name, arguments = asked[rng.choice(len(asked))]
    return f"{label}: {name}" + " by line" * ("by_line" in arguments), model, name, arguments, claims


def _give_up(*_: object) -> None:
    raise KeyboardInterrupt


def main(seed: int, count: int, check: bool) -> None:
    signal.signal(signal.SIGALRM, _give_up)
    seconds, refused, near, deviations = [], 0, 0, []
    for number in range(count):
        label, model, name, arguments, claims = question(seed, number)
        began, found, said = time.perf_counter(), None, ""
        signal.alarm(LIMIT)
        with warnings.catch_warnings(action="ignore"):
            try:
                found = rl.evaluate(model, name, **arguments)
            except (rl.RuinlabError, KeyboardInterrupt) as error:
                refused, said = refused + 1, str(error)[:150] or "out of time"
            signal.alarm(0)
            seconds.append(time.perf_counter() - began)
            near += found is not None and "near_miss" in found.attrs
            if check and found is not None and claims < 200:
                other = rl.evaluate(model, name, solver="monte_carlo", paths=5000, **arguments)
                gaps = np.abs(found.values - other.values) / (
                    other.error_estimate.values + 1e-5 * np.abs(found.values) + 1e-300
                )
                deviations.append(np.nan_to_num(gaps).max())
                said = f"{deviations[-1]:.1f} standard errors from a simulation" * bool(deviations[-1] > 3.5)
        if said or seconds[-1] > 1:
            print(f"{number}: {label}, {claims:g} claims: {seconds[-1]:.1f} s {said}", flush=True)
    quick = np.mean(np.array(seconds) < 1)
    print(f"{count} questions: {refused} refused or out of time, {near} near misses, {quick:.0%} under a second")
    if deviations:
        print(f"{len(deviations)} simulated: at most {max(deviations):.1f} standard errors away")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), "--check" in sys.argv)

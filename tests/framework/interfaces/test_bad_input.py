import re

import numpy as np
import pytest
import tomli_w
import xarray as xr

import ruinlab as rl
from helpers import EXPONENTIAL, axis, barrier, classical, value


def modulated(**changes):
    return {
        "kind": "markov_modulated",
        "premium": 2,
        "switching": [[-1, 1], [2, -2]],
        "rates": [1, 2],
        "sizes": [EXPONENTIAL] * 2,
    } | changes


def nested(depth):
    return barrier(nested(depth - 1), 5) if depth else classical()


BAD_MODELS = [
    (classical(kind="cramer_lundburg"), "kind: unknown kind 'cramer_lundburg'. Did you mean 'cramer_lundberg'"),
    (classical(volatilty=1), "volatilty: unknown field 'volatilty'. Did you mean 'volatility'"),
    (classical(rate=-1), "rate: must be finite and not negative, got -1"),
    (classical(premium=float("nan")), "premium: must be finite"),
    (classical(premium="high"), "premium: expected a number"),
    (classical(premium=True), "premium: expected a number"),
    (classical(premium=[1, 2]), "premium: has 2 entries, but needs 1"),
    (classical() | {"loading": 0.1}, "exactly one of premium and loading"),
    (
        classical(size={"law": "exponental", "mean": 1}),
        "size.law: unknown law 'exponental'. Did you mean 'exponential'",
    ),
    (classical(size={"law": "exponential"}), "size.mean: give exactly one"),
    (classical(size={"mean": 1}), "size.law: is required"),
    (classical(size=3), "size: expected a law"),
    (classical(size={"law": "erlang", "shape": 2.5, "rate": 1}), "size.shape: must be a whole number"),
    (classical(size={"law": "erlang", "shape": 1e9, "rate": 1}), "the limit of 2000"),
    (
        classical(size={"law": "hyperexponential", "weights": [0.5, 0.4], "rates": [1, 2]}),
        "size.weights: must sum to 1, got 0.9",
    ),
    (
        classical(size={"law": "hyperexponential", "weights": [0.5, 0.5], "rates": [1, -2]}),
        "size.rates[1]: must be positive",
    ),
    (
        classical(size={"law": "mixture", "weights": [1], "components": [{"law": "pareto", "shape": 2}]}),
        "size.components[0].scale: is required",
    ),
    (
        classical(size={"law": "phase_type", "initial": [1, 0], "generator": [[-1, 1], [1, -1]]}),
        "size.generator[0]: is a phase that is never absorbed",
    ),
    (
        classical(size={"law": "phase_type", "initial": [1, 0], "generator": [[-1, 2], [0, -1]]}),
        "size.generator[0]: must sum to 0 or less",
    ),
    (classical(size={"law": "empirical", "values": [1, -1]}), "size.values[1]: must be finite and not negative"),
    (classical(size={"law": "empirical", "path": "absent.csv"}), "absent.csv: cannot be read"),
    (classical(size={"law": "scipy", "name": "norm"}), "positive numbers"),
    (
        classical(size={"law": "scipy", "name": "gamma", "parameters": {"a": -1}}),
        "size.parameters: are outside the range",
    ),
    (classical(size={"law": "scipy", "name": "describe"}), "size.name: unknown continuous law"),
    (
        classical(size={"law": "retained", "base": EXPONENTIAL, "share": 1.5}),
        "size.share: must be above 0 and at most 1",
    ),
    (modulated(switching=[[-1, 1.1], [2, -2]]), "switching[0]: must sum to 0"),
    (modulated(switching=[[0, -1], [2, 0]]), "switching[0][1]: is a rate, and must not be negative"),
    (modulated(switching=[[-1, 1], [2]]), "switching[1]: has 1 entries"),
    (modulated(switching=[[0, 0], [0, 0]]), "initial: is required, since some regimes never reach each other"),
    (modulated(rates=[1, 2, 3]), "rates: has 3 entries, but needs 2"),
    (modulated(initial=[0.5, 0.6]), "initial: must sum to 1"),
    (modulated(regimes=["calm", "storm"], initial="strom"), "initial: unknown regime 'strom'. Did you mean 'storm'"),
    (modulated(regimes=["calm", "calm"]), "regimes: the names must differ"),
    (
        {"kind": "markov_additive", "premium": 1, "claims": [{"regime": 1, "rate": 1, "size": EXPONENTIAL}]},
        "claims[0].regime: unknown regime 1",
    ),
    (
        {"kind": "markov_additive", "premium": 1, "claims": [{"rat": 1, "size": EXPONENTIAL}]},
        "claims[0].rat: unknown field 'rat'. Did you mean 'rate'",
    ),
    (
        {"kind": "markovian_arrivals", "premium": 2, "d0": [[-2]], "d1": [[1]], "size": EXPONENTIAL},
        "d0[0]: and the same row of d1 must together sum to 0",
    ),
    (
        {
            "kind": "sparre_andersen",
            "premium": 2,
            "waits": {"law": "pareto", "shape": 3, "scale": 1},
            "size": EXPONENTIAL,
        },
        "waits: must be a phase-type law",
    ),
    (barrier(classical(rate=-1), 1), "base.rate: must be finite"),
    (barrier(classical(), -1), "level: must be finite and not negative"),
    (nested(30), "nested more than 16 deep"),
]


@pytest.mark.parametrize(("model", "message"), BAD_MODELS, ids=[message for _, message in BAD_MODELS])
def test_a_bad_model_names_its_field_everywhere(model, message, command, tmp_path):
    with pytest.raises(rl.InputError, match=re.escape(message)):
        rl.load_model(model)
    (tmp_path / "study.toml").write_text(
        tomli_w.dumps({"model": model, "outputs": {"psi": {"quantity": "ruin_probability", "u": 1}}})
    )
    assert message in command("eval", "study.toml", "ruin_probability", "u=1", status=2).err
    assert message in command("run", "study.toml", "-o", "cube.zarr", status=2).err
    assert not (tmp_path / "cube.zarr").exists()


@pytest.mark.parametrize(
    ("quantity", "arguments", "message"),
    [
        ("ruin_probabilty", {"u": 1}, "Did you mean 'ruin_probability'"),
        ("ruin_probability", {}, "u: is required"),
        ("ruin_probability", {"u": [1, -2]}, "u: must not be negative, got -2"),
        ("ruin_probability", {"u": np.nan}, "u: must be finite"),
        ("ruin_probability", {"u": []}, "u: expected a list of numbers"),
        ("ruin_probability", {"u": [[1, 2]]}, "u[0]: expected a number"),
        ("ruin_probability", {"u": 1, "t": -1}, "t: must be 0 or more"),
        ("ruin_probability", {"u": 1, "cause": "claims"}, "cause: must be 'any', 'claim' or 'creeping'"),
        ("ruin_probability", {"u": 1, "horizon": 3}, "horizon: unknown argument of ruin_probability"),
        ("ruin_probability", {"u": 1, "solver": "dubling"}, "Did you mean 'doubling'"),
        ("ruin_probability", {"u": 1, "solver": "doubling", "paths": 5}, "paths: unknown field"),
        ("ruin_probability", {"u": 1, "solver": "renewal", "tolerance": -1}, "tolerance: must be greater than 0"),
        ("ruin_probability", {"u": 1, "by_regime": "yes"}, "by_regime: must be true or false"),
        ("required_capital", {"probability": 1.5}, "probability: must be between 0 and 1"),
        ("required_capital", {"probability": 0.5, "by_end_regime": True}, "has no ending regime"),
        ("ruin_time_moment", {"u": 1, "order": 1.5}, "order: must be a whole number"),
        ("surplus_density", {"u": 1, "x": -1}, "x: must not be negative"),
        ("minimum_atom", {"u": 1, "x": 2}, "give both x and y"),
    ],
)
def test_a_bad_argument_is_named(quantity, arguments, message):
    with pytest.raises(rl.InputError, match=re.escape(message)):
        rl.evaluate(classical(), quantity, **arguments)


def test_rounding_of_the_last_digits_is_accepted():
    thirds = {"law": "hyperexponential", "weights": [0.333333] * 3, "rates": [1, 1, 1]}
    assert value(classical(size=thirds), u=0) == pytest.approx(1 / 1.2, rel=1e-14)
    exact = value(modulated(switching=[[0, 0.3], [2, 0]]), u=1)
    assert value(modulated(switching=[[-0.1 - 0.2, 0.3], [2, -2.000001]]), u=1) == exact


def test_swept_values_are_checked_too():
    with pytest.raises(rl.InputError, match="rate: must be finite and not negative, got -2"):
        rl.load_model(classical(rate=axis("rate", [1, -2])))


@pytest.mark.parametrize("other", [axis("k", [1, 2, 3]), axis("k", [1, 3]), xr.DataArray([1.0], dims="k")])
def test_axes_of_one_name_must_agree(other):
    with pytest.raises(rl.InputError, match="along 'k'"):
        rl.evaluate(classical(premium=axis("k", [1, 2])), "ruin_probability", u=other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"model": classical(premium="$premum")},
            "model.premium: unknown parameter '$premum'. Did you mean '$premium'",
        ),
        ({"model": classical(premium="$premium", rate=-1)}, "model.rate: must be finite"),
        ({"model": modulated(rates=["$premium", -1])}, "model.rates[1]: must be finite"),
        ({"model": classical(premium="__import__('os')")}, "model.premium: expected a number"),
        ({"parameters": {"premium": [1, 1]}}, "parameters.premium: the value 1 stands twice"),
        ({"parameters": {"premium": [1, float("nan")]}}, "parameters.premium[1]: must be a number"),
        (
            {"parameters": {"premium": {"start": 0, "stop": 1, "num": 3, "scale": "log"}}},
            "parameters.premium.scale: a log scale needs",
        ),
        (
            {"parameters": {"premium": {"start": 0, "stop": 1, "num": 10**12}}},
            "parameters.premium.num: must be less than",
        ),
        ({"parameter": {}}, "Did you mean 'parameters'"),
        ({"outputs": {}}, "outputs: is required"),
        ({"outputs": {"../psi": {"quantity": "ruin_probability", "u": 1}}}, "is not a usable name"),
        ({"outputs": {"premium": {"quantity": "ruin_probability", "u": 1}}}, "clashes"),
        ({"outputs": {"psi": {"quantity": "ruin_probability", "u": [-1, 1]}}}, "outputs.psi.u: must not be negative"),
        ({"outputs": {"psi": {"quantity": "gerber_shiu", "u": 1, "penalty": lambda x, y: y}}}, "register it"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(change, message, tmp_path):
    study = {
        "parameters": {"premium": [1, 2]},
        "model": classical(premium="$premium"),
        "outputs": {"psi": {"quantity": "ruin_probability", "u": 1}},
    }
    with pytest.raises(rl.InputError, match=re.escape(message)):
        rl.run(study | change, tmp_path / "cube.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "[model]\nkind = 'mmbm'\npremium = \n", "line 3"),
        ("a.toml", "[model]\nkind = [1,\n", "line 2"),
        ("a.json", '{"model":\n{"kind": }}', "line 2"),
        ("a.json", '{"model": {}, "model": {}}', "stands twice"),
        ("a.json", '{"model": ' + "[" * 100_000, "nested"),
        ("a.json", "[1]", "must hold a table"),
        ("a.toml", "", "kind: is required"),
    ],
)
def test_a_broken_file_says_where(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(rl.InputError, match=message):
        rl.load_model(tmp_path / name)

import json

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq, minimize_scalar

import ruinlab as rl
from ruinlab.plugins.quantities import RuinProbability

EXPONENTIAL = {"law": "exponential", "mean": 1}


def book(**fields):
    return {"kind": "cramer_lundberg", "loading": 0.2, "rate": 1, "size": EXPONENTIAL} | fields


def psi(loading, u, mean=1.0):
    return np.exp(-loading / (1 + loading) * u / mean) / (1 + loading)


def axis(name, *values):
    return xr.DataArray(np.array(values, dtype=float), {name: list(values)}, name)


@pytest.mark.parametrize("mean", [1, 30_000])
def test_seek_finds_the_loading_of_the_closed_form(mean):
    model, u = book(size={"law": "exponential", "mean": mean}), [20 * mean, 100 * mean]
    found = rl.seek(model, "ruin_probability", vary={"loading": (0.01, 2)}, target=[0.005, 1e-4], u=u)
    for at, target in np.ndindex(2, 2):
        level = [0.005, 1e-4][target]
        exact = brentq(lambda x, at=at, level=level: psi(x, u[at], mean) - level, 0.01, 2, xtol=1e-15)
        cell = found.isel(u=at, target=target)
        assert abs(cell - exact) <= cell.error_estimate + 1e-14 < 1e-8
    assert (found.name, found.attrs["solver"]) == ("loading", "doubling")


def test_seek_varies_an_argument_and_a_path_through_a_list():
    found = rl.seek(book(), "ruin_probability", vary={"u": (0, 500)}, target=0.005)
    assert found.item() == pytest.approx(6 * np.log(200 / 1.2), rel=1e-9)
    lines = {"kind": "markov_additive", "premium": 3, "claims": [{"rate": 1, "size": EXPONENTIAL}] * 2}
    found = rl.seek(lines, "ruin_probability", vary={"claims.0.rate": (0.1, 5)}, target=0.5, u=0)
    assert found.item() == pytest.approx(0.5, rel=1e-9)


def test_seek_names_why_there_is_no_solution():
    with pytest.raises(rl.UndefinedError, match=r"no loading from 0.01 to 0.02 gives.*run from 0.8.*u=10"):
        rl.seek(book(), "ruin_probability", vary={"loading": (0.01, 0.02)}, target=0.2, u=[100, 10])
    with pytest.raises(rl.UndefinedError, match="jumps past it"):
        rl.seek(book(), "ruin_probability", vary={"u": (0, 9)}, target=0.5, solver=Stepping())


class Stepping(rl.Solver):
    solver = "stepping"
    quantities = frozenset({"ruin_probability"})

    def refusal(self, problem):
        return None

    def solve(self, problem):
        return rl.Solution(np.where(problem.quantity.u < 2, 0.9, 0.1))


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"size.maen": (1, 2)}, "Did you mean 'mean'"),
        ({"premium": (1, 2)}, "exactly one of premium and loading"),
        ({"size": (1, 2)}, "not one number"),
        ({"rate": (2, 1)}, "above the low end"),
        ({"rate": 3}, "must be a range"),
        ({"rate": (1, 2), "loading": (1, 2)}, "one field"),
    ],
)
def test_bad_ranges_are_refused(vary, message):
    with pytest.raises(rl.InputError, match=message):
        rl.seek(book(), "ruin_probability", vary=vary, target=0.1, u=1)


def quota(share=1.0, **fields):
    return book(size={"law": "retained", "base": EXPONENTIAL, "share": share}, reinsurer_loading=0.3, **fields)


def capital(share, loading):
    net = (loading - 0.3 * (1 - share)) / share
    return share * (1 + net) / net * np.log(200 / (1 + net)) if net > 0 else np.inf


def test_optimize_finds_the_best_quota_share():
    model = quota(loading=axis("loading", 0.1, 0.2, 0.25))
    with pytest.warns(rl.RuinlabWarning, match="edge of its range in 1 of 3"):
        found = rl.optimize(model, "required_capital", vary={"size.share": (0.05, 1)}, goal="min", confidence=0.995)
    for loading in (0.2, 0.25):
        least = (0.3 - loading) / 0.3 + 1e-3
        exact = minimize_scalar(capital, bounds=(least, 1), args=(loading,), options={"xatol": 1e-11})
        cell = found.sel(loading=loading)
        assert cell["value"] == pytest.approx(exact.fun, rel=1e-10)
        assert abs(cell["size.share"] - exact.x) <= cell["size.share_error"] + 3e-8 < 2e-6
    assert found.on_edge.values.tolist() == [True, False, False]
    assert found["size.share"][0] == 1


def test_the_most_profit_for_a_given_capital():
    constraint = {"quantity": "required_capital", "probability": 0.005, "at_most": capital(0.8, 0.2)}
    found = rl.optimize(quota(), "expected_profit", vary={"size.share": (0.1, 1)}, goal="max", constraint=constraint)
    assert abs(found["size.share"] - 0.8) <= found["size.share_error"] < 1e-6
    assert abs(found["value"] - 0.14) <= found.error_estimate < 1e-6
    with pytest.raises(rl.UndefinedError, match="no point in the ranges meets the constraint"):
        rl.optimize(
            quota(),
            "expected_profit",
            vary={"size.share": (0.1, 1)},
            goal="max",
            constraint=constraint | {"at_most": 1},
        )


class Landscape(rl.RiskModel):
    kind = "landscape"
    x: rl.Vector


class Terrain(Stepping):
    """Ripples, and a kinked valley along the diagonal, whose lowest point is 0.1 at 0.3 in every field."""

    def solve(self, problem):
        x = problem.model.array("x") - 0.3
        height = np.abs(np.diff(x, axis=0)).sum(axis=0) + np.abs(x[0]) + 0.3 * np.sin(9 * x[0]) ** 2
        return rl.Solution(0.1 + height / 20)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_optimize_follows_kinks_past_local_minima(count):
    vary = {f"x.{at}": (-1, 1) for at in range(count)}
    found = rl.optimize(Landscape(x=[0] * count), RuinProbability(u=0), vary=vary, goal="min", solver=Terrain())
    assert found["value"] == pytest.approx(0.1, rel=1e-6)
    for path in vary:
        assert abs(found[path] - 0.3) <= found[f"{path}_error"] < 1e-5


@pytest.mark.parametrize(("rate", "mean", "loading"), [(1, 1, 0.2), (1e6, 3e4, 0.002)])
def test_sensitivity_is_the_derivative_of_the_closed_form(rate, mean, loading):
    premium, u = (1 + loading) * rate * mean, mean / loading * np.array([0, 1, 8])
    model = {"kind": "cramer_lundberg", "premium": premium, "rate": rate, "size": {"law": "exponential", "mean": mean}}
    found = rl.sensitivity(model, "ruin_probability", to=["premium", "size.mean", "u"], u=u)
    value = psi(loading, u, mean)
    exact = value * np.array(
        [-1 / premium - rate * u / premium**2, 1 / mean + u / mean**2, rate / premium - 1 / mean + 0 * u]
    )
    np.testing.assert_allclose(found.transpose("field", "u"), exact, rtol=1e-7)
    assert np.all(np.abs(found.transpose("field", "u") - exact) <= found.error_estimate.transpose("field", "u"))


def test_sensitivity_is_one_sided_at_the_end_of_a_domain():
    found = rl.sensitivity(quota(), "required_capital", to="size.share", probability=0.005)
    assert found.item() == pytest.approx((capital(1 + 1e-6, 0.2) - capital(1 - 1e-6, 0.2)) / 2e-6, rel=1e-7)


def test_a_jump_has_no_slope():
    with pytest.raises(rl.UndefinedError, match="kink or a jump"):
        rl.sensitivity(book(), "ruin_probability", to="u", u=2, solver=Stepping())


def test_a_study_stores_backward_questions_and_extends(tmp_path):
    def study(*loadings):
        asked = {"quantity": "required_capital", "confidence": 0.995}
        outputs = {
            "best": asked | {"vary": {"size.share": [0.05, 1]}, "goal": "min"},
            "share": asked | {"vary": {"size.share": [0.7, 1]}, "target": [capital(0.9, 0.2)]},
            "slope": asked | {"sensitivity": ["loading", "size.base.mean"]},
        }
        return {"parameters": {"loading": list(loadings)}, "model": quota(loading="$loading"), "outputs": outputs}

    rl.run(study(0.2), tmp_path / "cube.zarr")
    with pytest.warns(rl.RuinlabWarning, match="share: 1 undefined"):
        rl.run(study(0.2, 0.1), tmp_path / "cube.zarr")
    cube = rl.open_cube(tmp_path / "cube.zarr").sel(loading=[0.2, 0.1])
    assert cube["share"][0].values == pytest.approx(0.9, rel=1e-8)
    assert np.isnan(cube["share"][1].values).all()
    assert cube["best_on_edge"].values.tolist() == [0, 1]
    assert cube["best"][0].values == pytest.approx(capital(float(cube["best_size_share"][0]), 0.2), rel=1e-10)
    assert cube["slope_size_base_mean"][0].values == pytest.approx(capital(1, 0.2), rel=1e-8)
    changed = study(0.2, 0.1)
    changed["outputs"]["best"]["goal"] = "max"
    with pytest.raises(rl.CubeError, match="goal"):
        rl.run(changed, tmp_path / "cube.zarr")


def test_the_command_line_asks_backwards(tmp_path, command):
    (tmp_path / "model.json").write_text(json.dumps({"model": quota()}))

    def ask(*words):
        return json.loads(command("eval", "model.json", *words, "--format", "json").out)[0]

    limit, vary = capital(0.8, 0.2), ("--vary", "size.share=0.7:1")
    assert ask("required_capital", "probability=0.005", *vary, "--target", limit)["size.share"] == pytest.approx(0.8)
    constraint = f"required_capital confidence=0.995 at_most={limit}"
    assert ask("expected_profit", *vary, "--goal", "max", "--constraint", constraint)["value"] == pytest.approx(0.14)
    assert ask("expected_profit", "--sensitivity", "size.share")["sensitivity"] == pytest.approx(0.3)
    assert "give vary with a target" in command("eval", "model.json", "expected_profit", *vary, status=2).err


def test_a_batch_of_several_blocks_has_each_models_own_optimum_and_slope():
    loading = np.linspace(0.2, 0.28, 9_000)
    model = quota(loading=xr.DataArray(loading, dims="model"))
    found = rl.optimize(model, "ruin_probability", vary={"size.share": (0.05, 1)}, goal="min", u=10)

    def ruin(share, loading):
        return psi((loading - 0.3 * (1 - share)) / share, 10, share)

    for at in (0, 4_321, 8_999):
        least = (0.3 - loading[at]) / 0.3 + 1e-3
        exact = minimize_scalar(ruin, bounds=(least, 1), args=(loading[at],), options={"xatol": 1e-11})
        assert found["value"][at] == pytest.approx(exact.fun, rel=1e-9)
        assert found["size.share"][at] == pytest.approx(exact.x, rel=1e-5)
    # This share is the best for one of the loadings, so the slopes pass through 0.
    share = found["size.share"][4_321].item()
    slope = rl.sensitivity(model | {"size": quota(share)["size"]}, "ruin_probability", to="size.share", u=10)[:, 0]
    exact = ruin(share + 1e-30j, loading).imag / 1e-30
    assert (np.abs(slope - exact) <= slope.error_estimate).all()
    assert slope.values == pytest.approx(exact, rel=1e-7, abs=1e-11)


@pytest.mark.parametrize("u", [0.5, 20])
def test_each_of_many_best_shares_is_within_its_own_error(u):
    loading = np.linspace(0.04, 0.29, 3000)
    size = {"law": "retained", "base": {"law": "exponential", "mean": 4e4}, "share": 0.9}
    model = {"kind": "cramer_lundberg", "reinsurer_loading": 0.3, "rate": 5e4, "size": size}
    with pytest.warns(rl.RuinlabWarning, match="edge"):
        found = rl.optimize(
            model | {"loading": xr.DataArray(loading, dims="book")},
            "ruin_probability",
            u=u * 4e4,
            vary={"size.share": (0.01, 1)},
            goal="min",
        )

    def log_psi(share):
        premium = 1 + loading - 1.3 * (1 - share)
        return np.log(share / premium) - u * (1 / share - 1 / premium)

    low, high = 1 - loading / 0.3, np.ones(len(loading))
    for _ in range(60):
        middle = (low + high) / 2
        rising = log_psi(middle + 1e-20j).imag > 0
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    assert np.all(np.abs(found["size.share"] - high) <= found["size.share_error"])
    assert found["size.share_error"].max() < 1e-5


def test_seek_refuses_a_quantity_that_is_flat_at_its_target():
    losing = {"kind": "cramer_lundberg", "premium": 0.5, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    with pytest.raises(rl.UndefinedError, match="no one premium gives the target 1"):
        rl.seek(losing, "ruin_probability", u=3, vary={"premium": (0.1, 0.9)}, target=1)


@pytest.mark.parametrize("limit", [3, 10, 25])
def test_the_error_of_seek_covers_the_truth_where_the_quantity_levels_off(limit):
    size = {"law": "retained", "base": {"law": "lognormal", "mean": 1, "cv": 1}, "limit": limit}
    model, asked = {"kind": "cramer_lundberg", "loading": 0.1, "rate": 30, "size": size}, {"u": 15, "t": 1}
    target = float(rl.evaluate(model, "ruin_probability", tolerance=1e-7, **asked))
    found = rl.seek(model, "ruin_probability", vary={"size.limit": (1, 40)}, target=target, **asked)
    assert abs(float(found) - limit) <= found.attrs["error_estimate"] < 0.05


@pytest.mark.filterwarnings("ignore:the optimum is on the edge")
def test_ranges_may_touch_where_the_optimum_lies():
    base = {"kind": "cramer_lundberg", "premium": 1.5, "rate": 1, "size": {"law": "exponential", "mean": 1}}
    model = {"kind": "dividend_layers", "base": base, "levels": [0.5, 1.5], "rates": [0.4, 0.1]}
    vary = {"levels.0": (0, 1), "levels.1": (1, 2)}
    best = rl.optimize(model, "ruin_probability", u=1, vary=vary, goal="min")
    alone = rl.evaluate(model | {"levels": [1], "rates": [0.1]}, "ruin_probability", u=1)
    assert float(best["value"]) == pytest.approx(float(alone), rel=1e-6)

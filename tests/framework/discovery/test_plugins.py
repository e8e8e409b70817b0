import contextlib
import os

import numpy as np
import pytest

import ruinlab as rl
from helpers import OF_BOOKS, classical, cli, random_model, value
from ruinlab import testing
from ruinlab._discovery.registry import registry
from ruinlab.plugins.quantities import DeficitMoment, RuinProbability
from ruinlab.plugins.strategies import optimal_strategy


def built_in(category):
    return pytest.mark.parametrize("name", list(registry().entries(category)))


@built_in("law")
def test_built_in_laws_conform(name):
    testing.check_law(registry().lookup("law", name))


@built_in("model")
def test_built_in_models_conform(name):
    quantities = [
        RuinProbability(u=2),
        RuinProbability(u=2, t=3),
        "deficit_survival",
        "expected_dividends",
        "expected_bailouts",
        "expected_recoveries",
    ]
    quantities = quantities[:1] if name == "grace_period" else quantities  # each of the others takes seconds
    testing.check_model(registry().lookup("model", name), quantities)


def simulated_strategy(model, asked):
    best = optimal_strategy(model, asked.delta)
    found = rl.evaluate(best, "expected_dividends", u=asked.u, delta=asked.delta, solver="monte_carlo", paths=5000)
    return float(found), found.attrs["error_estimate"]


@built_in("quantity")
def test_built_in_quantities_conform(name):
    kind = "dividend_barrier" if "dividend" in name or "barrier" in name else "markov_additive"
    kind = "bailout" if "bailout" in name else OF_BOOKS.get(name, kind)
    kind = "markov_modulated" if "scale" in name else kind
    simulate = simulated_strategy if name == "optimal_dividends" else None
    testing.check_quantity(registry().lookup("quantity", name), [registry().lookup("model", kind)], simulate=simulate)


@built_in("solver")
def test_built_in_solvers_conform(name):
    solver = registry().lookup("solver", name)(**{"paths": 2000} if name == "monte_carlo" else {})
    models = [registry().lookup("model", kind) for kind in ("markov_modulated", "debit_interest")]
    models += [registry().lookup("model", "dividend_layers")] * (name == "strata")
    quantities = ["ruin_probability", "deficit_survival", "loss_survival"]
    if name in ("treaty", "recursion"):
        models, quantities = None, ["treaty_premium", "surplus_survival"]
    if name == "saddlepoint":
        models = [classical(rate=2000, premium=1900)]
        quantities = [registry().lookup("quantity", "deficit_quantile")(u=1000, t=1, probability=0.9)]
    quantities = ["optimal_dividends"] if name == "bellman" else quantities
    alone = name in ("asymptotic", "bellman")
    with pytest.warns(rl.RuinlabWarning, match="unchecked") if alone else contextlib.nullcontext():
        # No simulation sees the ruin that `saddlepoint` is for.
        testing.check_solver(solver, models, quantities, simulate=(lambda *_: None) if name == "saddlepoint" else None)


@built_in("penalty")
def test_built_in_penalties_conform(name):
    testing.check_penalty(name)


class Formula(rl.OneModelSolver):
    """Exact for exponential claims, with a fault that a test may choose."""

    solver = "formula"
    quantities = frozenset({"ruin_probability"})
    fault: str = ""

    def refusal(self, problem):
        asked = problem.quantity
        if self.fault != "horizon" and np.isfinite(asked.t).any():
            return "it has no horizon"
        if self.fault != "cause" and asked.cause == "creeping":
            return "it knows no creeping"
        return None if problem.model.kind == "cramer_lundberg" else "it is not classical"

    def solve_one(self, problem):
        model, u = problem.model, problem.quantity.u
        assert isinstance(model.premium, float)
        mean = 1 if self.fault == "units" else model.size.mean_size()
        ratio = model.rate * model.size.mean_size() / model.premium
        u = u[:1] if self.fault == "broadcasting" else u
        return (
            ratio
            * np.exp(-(1 - ratio) * u / mean)
            * {"bounds": 9, "simulation": 1.1, "accuracy": 1.0001}.get(self.fault, 1)
        )


def test_a_solver_for_one_model_is_batched_and_conforms():
    rl.register(Formula)
    testing.check_solver(Formula)
    assert value(classical(), "required_capital", probability=0.1) == pytest.approx(6 * np.log(10 / 1.2))


@pytest.mark.parametrize("fault", ["broadcasting", "bounds", "units", "simulation", "accuracy", "horizon", "cause"])
def test_the_kit_catches_each_fault(fault):
    named = {"horizon": "simulation.*t=3", "cause": "simulation.*creeping"}.get(fault, fault)
    with pytest.raises(AssertionError, match=f"^{named}"):
        testing.check_solver(Formula(fault=fault))


class Opaque(rl.RiskModel):
    """No process, so nothing can simulate it."""

    kind = "opaque"
    example = {"decay": 0.5}
    units = {"decay": (-1, 0)}
    decay: rl.Positive


class Guess(rl.OneModelSolver):
    solver = "guess"
    quantities = frozenset({"ruin_probability"})

    def refusal(self, problem):
        return None if problem.model.kind == "opaque" and np.isinf(problem.quantity.t).all() else "no"

    def solve_one(self, problem):
        return np.exp(-problem.model.decay * problem.quantity.u)


def test_the_kit_fails_a_constant_and_says_what_it_could_not_check():
    class Constant(Guess):
        def solve_one(self, problem):
            return 0.123

    rl.register(Opaque)
    rl.register(Constant)
    with pytest.raises(AssertionError, match="0.123 whatever the surplus"):  # noqa: RUF043
        testing.check_model(Opaque, ["ruin_probability"])
    rl.register(Guess)
    with pytest.warns(rl.RuinlabWarning, match="unchecked; pass simulate="):
        testing.check_model(Opaque, ["ruin_probability"])


@pytest.mark.parametrize("survival", [lambda x: 1 - np.exp(-x), lambda x: 2 * np.exp(-x), lambda x: 1 - x])
def test_what_is_no_survival_function_is_refused_at_first_use(survival):
    rl.register(type("Wrong", (rl.SizeLaw,), {"law": "wrong", "survival": lambda _, x: survival(x)}))
    with pytest.raises(rl.PluginError, match="must fall from 1 to 0"):
        value(classical(loading=0.1, size={"law": "wrong"}), u=1)


def test_the_kit_catches_a_law_at_odds_with_itself():
    class Careless(rl.SizeLaw):
        law = "careless"

        def survival(self, x):
            return np.exp(-x)

        def mean_size(self):
            return 1.01

    with pytest.raises(AssertionError, match="mean_size"):
        testing.check_law(Careless())


def test_a_solver_that_ignores_regimes_is_not_asked_to_split_them():
    class Blind(Formula):
        def refusal(self, problem):
            return None

    with pytest.raises(rl.UnsupportedError, match="does not split"):
        rl.evaluate(random_model(0), "ruin_probability", u=1, by_regime=True, solver=Blind())


def test_a_quantity_defined_by_others_is_served_by_their_solvers():
    @rl.register
    class Spread(rl.Quantity):
        quantity = "spread"
        u: rl.Argument

        def parts(self):
            return [rl.Part(DeficitMoment(u=self.u, order=order, given_ruin=True)) for order in (1.0, 2.0)]

        def combine(self, first, second):
            return np.sqrt(second - first**2)

    for solver, tolerance in (("doubling", 1e-12), ("renewal", 1e-6), ("monte_carlo", 0.05)):
        assert value(classical(), "spread", u=[0, 3], solver=solver) == pytest.approx([1, 1], rel=tolerance)


def test_registering_again_replaces_and_a_taken_name_is_refused():
    for factor in (1, 2):
        rl.register(lambda x, y, factor=factor: factor + 0 * y, name="flat")
        assert value(classical(), "gerber_shiu", u=0, penalty="flat") == pytest.approx(factor / 1.2)
    rl.unregister("flat")
    with pytest.raises(rl.InputError, match="unknown penalty"):
        value(classical(), "gerber_shiu", u=0, penalty="flat")
    for _ in range(2):
        with pytest.raises(rl.PluginError, match="'doubling' is ignored, since 'builtin' has that name"):
            rl.register(type("Impostor", (Formula,), {"solver": "doubling", "__module__": __name__}))
    assert value(classical(), u=0, solver="doubling") == pytest.approx(1 / 1.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [("import absent_module", "absent_module"), ("x = 1", "brings nothing"), ("def (", "SyntaxError")],
)
def test_a_faulty_plugin_file_is_named(command, tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    assert message in command("plugins", "--plugin", "mine.py", status=2).err


def test_a_broken_or_clashing_installed_plugin_is_named_and_the_rest_work(tmp_path):
    (tmp_path / "faulty-1.0.dist-info").mkdir()
    (tmp_path / "faulty-1.0.dist-info" / "METADATA").write_text("Name: faulty\nVersion: 1.0\n")
    (tmp_path / "faulty-1.0.dist-info" / "entry_points.txt").write_text(
        "[ruinlab]\nabsent = absent_module\na_clash = clashing\n"
    )
    hook = "import ruinlab as rl\n@rl.hookimpl\ndef ruinlab_penalties():\n    return {'deficit': min, 'larger': max}\n"
    (tmp_path / "clashing.py").write_text(hook)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    listed = cli("plugins", env=environment).stdout
    assert all(
        words in listed
        for words in ("'absent' failed to load", "'a_clash': the penalty 'deficit' is ignored", "larger", "doubling")
    )
    assert "problem:" not in cli("plugins", env=environment | {"RUINLAB_BLOCK_PLUGINS": "absent,a_clash"}).stdout


def test_details_show_fields_and_what_supports_what(command):
    shown = command("plugins", "expected_dividends").out
    assert all(
        words in shown for words in ("delta", "finite and not negative", "on dividend_barrier", "galerkin, monte_carlo")
    )
    assert "tolerance" in command("plugins", "volterra").out
    assert "Did you mean 'pareto'" in command("plugins", "paretto", status=2).err

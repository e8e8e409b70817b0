import pytest

import ruinlab as rl
from helpers import Refusals, references


def entries(*names):
    return [pytest.param(entry, id=f"{name}: {entry['name']}") for name in names for entry in references(name)]


EXACT = entries("ruin", "gerber_shiu", "barriers")


def check(entry, case, **options):
    got = float(rl.evaluate(entry["model"], case["quantity"], **case["args"], **options).sel(case.get("sel", {})))
    assert abs(got - case["value"]) <= case["atol"] + case["rtol"] * abs(case["value"]), case


@pytest.mark.parametrize(
    "entry",
    entries("ruin", "gerber_shiu", "barriers", "general_claims", "debit", "books", "treaties", "levels", "faults")
    + entries("uncertain", "lines", "annual", "plans", "textbook", "theory"),
)
def test_auto_gives_every_value(entry):
    for case in entry["cases"]:
        check(entry, case)


@pytest.mark.parametrize("solver", ["breuer", "lundberg"])
@pytest.mark.parametrize("entry", [each for each in EXACT if ": hard" not in each.id])
def test_other_methods_give_every_ordinary_value(entry, solver):
    for case in entry["cases"]:
        check(entry, case, solver=solver)


@pytest.mark.parametrize(("solver", "options", "most"), [("breuer", {"max_iterations": 3000}, 11), ("lundberg", {}, 7)])
def test_other_methods_give_or_refuse_each_hard_value(solver, options, most):
    refusals = Refusals()
    for (entry,) in (each.values for each in EXACT if ": hard" in each.id):
        for case in entry["cases"]:
            with refusals:
                check(entry, case, solver=solver, **options)
    assert refusals.count <= most < refusals.tried, refusals

import pytest

import ruinlab as rl
from helpers import references, value


def entries(*names):
    return [pytest.param(entry, id=f"{name}: {entry['name']}") for name in names for entry in references(name)]


def check(entry, case, **options):
    got = value(entry["model"], case["quantity"], **case["args"], **options)
    assert abs(got - case["value"]) <= case["atol"] + case["rtol"] * abs(case["value"]), case


@pytest.mark.parametrize(
    "entry", entries("ruin", "gerber_shiu", "barriers", "general_claims", "debit", "books", "treaties", "levels")
)
def test_auto_gives_every_value(entry):
    for case in entry["cases"]:
        check(entry, case)


@pytest.mark.parametrize("solver", ["breuer", "lundberg"])
@pytest.mark.parametrize("entry", entries("ruin", "gerber_shiu", "barriers"))
def test_other_methods_give_every_value_or_refuse_a_hard_one(entry, solver):
    hard = entry["name"].startswith("hard")
    for case in entry["cases"]:
        try:
            check(entry, case, solver=solver, **({"max_iterations": 3000} if hard and solver == "breuer" else {}))
        except rl.AccuracyError:
            if not hard:
                raise

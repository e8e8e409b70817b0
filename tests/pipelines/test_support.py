import json

from helpers import PARETO, STUDIES, classical


def test_the_command_says_who_answers_and_why_not(command, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps({"model": classical(size=PARETO)}))
    listed = dict(line.split(None, 1) for line in command("support", "model.json").out.splitlines())
    assert listed["ruin_probability"].startswith("transform, renewal")
    assert "expected_dividends" not in listed
    assert (
        "doubling      no: the pareto law is not phase-type" in command("support", "model.json", "ruin_probability").out
    )
    assert "Did you mean" in command("support", "model.json", "ruin_probabilty", status=2).err


def test_a_plan_has_the_quantities_that_need_a_horizon(command):
    assert "recursion     yes" in command("support", STUDIES / "five_years.toml", "ruin_probability").out

"""The brief for a board: its figures against direct questions, and its page in a real browser."""

import html
import re

import pytest
import tomli_w

import browser
import ruinlab as rl
from helpers import PARETO, ROOT, classical, portfolio, uncertain, value
from ruinlab._discovery.registry import registry
from ruinlab.pipelines._queries.wording import finding

HOSTILE = '</td><img src=x onerror="run()">$x$ {{ 7*7 }} 火災'
SIZE = {"law": "lognormal", "mean": 30_000, "cv": 2}
MOTOR = classical(loading=0.1, rate=2000, size={"law": "gamma", "mean": 4000, "cv": 1.5})
FIRE = classical(loading=0.2, reinsurer_loading=0.3, rate=100, size={"law": "retained", "base": SIZE, "limit": 2e5})
DRIVER = """<script>addEventListener("load", () => {
  // The browser has no narrower window than 500 pixels.
  document.body.style.width = "320px";
  const wide = [...document.body.querySelectorAll("*")].filter((each) => each.scrollWidth > 322).length;
  const seen = {wide, text: document.body.innerText, pictures: [...document.images].map((each) => each.naturalWidth)};
  document.body.replaceChildren(Object.assign(document.createElement("output"), {textContent: JSON.stringify(seen)}));
  document.body.removeAttribute("style");
})</script>"""


@pytest.fixture
def brief(command, tmp_path):
    """The page's text by section, with a bar between cells."""

    def write(model, *options, complete=True, **document):
        (tmp_path / "model.toml").write_text(tomli_w.dumps({"model": model, **document}), "utf-8")
        said = command("report", "model.toml", "-o", "brief.html", *options).err
        assert ("could not be computed" not in said) == complete, said
        return sections(tmp_path / "brief.html")

    return write


def sections(page):
    found = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", page.read_text("utf-8"), re.S)
    return {title: html.unescape(re.sub(r"(\s*<[^>]*>\s*)+", "|", body)) for title, body in found}


def number(text, after):
    return float(
        re.search(re.escape(after) + r"\|?([+\u2212]?[\d,.]*\d)", text)[1].replace(",", "").replace("\u2212", "-")
    )


def capital(model):
    return value(model, "required_capital", confidence=0.995, t=1, tolerance=1e-4)


def test_a_plain_model_has_its_four_figures_and_no_other_parts(brief):
    page = brief(MOTOR, "--unit", "EUR", "--capital", "3e5")
    assert list(page) == [
        "The year ahead",
        "How bad a year can be",
        "The chance of ruin",
        "What moves the capital most",
        "Assumptions",
    ]
    expected = {
        "One-year capital": capital(MOTOR),
        "Value at risk": value(MOTOR, "value_at_risk", confidence=0.995),
        "Tail value at risk": value(MOTOR, "tail_value_at_risk", confidence=0.995),
        "Expected profit": 800_000,
    }
    assert {name: number(page["The year ahead"], name) for name in expected} == pytest.approx(expected, rel=6e-3)
    assert "|800,000 EUR|" in page["The year ahead"]
    once_in_50 = value(MOTOR, "value_at_risk", probability=0.02)
    assert number(page["How bad a year can be"], "|50 years") == pytest.approx(once_in_50, rel=6e-3)
    in_five = value(MOTOR, u=3e5, t=5) * 100
    assert number(page["The chance of ruin"], "one year, and ") == pytest.approx(in_five, rel=0.06, abs=1e-3)
    busier = classical(premium=8.8e6, rate=2200, size=MOTOR["size"])
    change = number(page["What moves the capital most"], "10% more claims")
    assert change == pytest.approx(capital(busier) - capital(MOTOR), rel=6e-3)


def test_the_best_retention_earns_most_on_its_capital(brief):
    text = brief(FIRE)["The retention"]
    rows = re.findall(r"\|([\d.]+)(k|m)[^|]*\|([\d,]+)\|([\d,]+)\|([\d.]+)%", text)
    returns = {float(limit) * {"k": 1e3, "m": 1e6}[unit]: float(ratio) for limit, unit, *_, ratio in rows}
    best = number(text, "tried, ")
    assert len(returns) >= 8
    assert returns[best] == max(returns.values())
    there = FIRE | {"size": FIRE["size"] | {"limit": best}}
    assert returns[best] == pytest.approx(100 * value(there, "expected_profit") / capital(there), rel=0.01)


def test_a_whole_insurer_reads_as_text_on_a_phone_and_on_paper(brief, tmp_path):
    name = HOSTILE.replace("*", "+")
    book = portfolio(**{name: uncertain(MOTOR, {"of": ["rate"], "cv": 0.05}), "fire": FIRE})
    page = brief({"kind": "plan", "base": book}, title=HOSTILE, warnings=[HOSTILE], brief={"unit": name, "years": 2})
    shares = value(book, "value_at_risk", confidence=0.995, by_line=True)
    alone, share = re.search(r"\|fire\|([\d,]+)\|([\d,]+)", page["Where the capital comes from"]).groups()
    assert float(share.replace(",", "")) == pytest.approx(shares[1], rel=6e-3)
    assert float(alone.replace(",", "")) == pytest.approx(value(FIRE, "value_at_risk", confidence=0.995), rel=6e-3)
    known = value(portfolio(motor=MOTOR, fire=FIRE), "value_at_risk", confidence=0.995)
    assert number(page["Where the capital comes from"], "Chance in the claims") == pytest.approx(known, rel=6e-3)
    assert list(page)[-4:] == ["The retention", "The plan", "Assumptions", "Cautions"]

    path = tmp_path / "brief.html"
    text = path.read_text("utf-8")
    assert "<script" not in text
    path.with_name("open.html").write_text(text.replace("default-src 'none'", "script-src 'unsafe-inline'"), "utf-8")
    seen = browser.seen(path.with_name("open.html"), DRIVER, width=500)
    assert (seen["wide"], len(seen["pictures"]), all(seen["pictures"])) == (0, 4, True)
    assert seen["text"].startswith(HOSTILE)
    browser.chromium(path, f"--print-to-pdf={tmp_path / 'brief.pdf'}")
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "brief.pdf").read_bytes())) <= 8


def test_a_part_that_cannot_be_computed_says_so_and_the_rest_appears(brief):
    page = brief(classical(premium=30, size=PARETO | {"shape": 0.9}), complete=False)
    assert "The tail value at risk could not be computed" in page["The year ahead"]
    assert number(page["The year ahead"], "One-year capital") > 0
    assert (
        "The back-test could not" in brief(MOTOR, complete=False, fit={"back_tests": [{}]})["How well the model fits"]
    )


def test_a_fit_brings_its_back_test_and_warnings(command, tmp_path):
    with pytest.warns(rl.RuinlabWarning):
        fitted = rl.fit(ROOT / "data" / "simulated_claims.csv", tmp_path / "fit.json", law="gamma", regimes=1)
    command("report", "fit.json", "-o", "brief.html")
    page = sections(tmp_path / "brief.html")
    counts, totals = fitted.back_test.outside().values()
    assert f"for {counts} of them by the number of claims, and for {totals} by" in page["How well the model fits"]
    assert "The fitted tail is too light" in page["Cautions"]
    assert not re.search("--|=", page["Cautions"])
    assert finding("no law passes. See the picture") == "No law passes."


@pytest.mark.filterwarnings("default::ruinlab.RuinlabWarning")
def test_a_file_that_sweeps_is_taken_at_one_point(brief, command):
    swept = {"parameters": {"loading": [0.1, 0.2, 0.3], "law": {"small": MOTOR["size"], "large": SIZE}}}
    model = MOTOR | {"loading": "$loading", "size": "$law"}
    page = brief(model, "--sel", "loading=0.3", "--sel", "law=large", **swept)
    assert number(page["The year ahead"], "Expected profit") == 18e6
    with pytest.warns(rl.RuinlabWarning, match="middle value"):
        assert number(brief(model, **swept)["The year ahead"], "Expected profit") == 1.6e6
    assert "brief.confidence" in command("report", "model.toml", "-o", "b.html", "--confidence", "99", status=2).err
    assert ".html" in command("report", "model.toml", "-o", "b.pdf", status=2).err


@pytest.mark.long
@pytest.mark.parametrize("kind", registry().entries("model"))
def test_every_kind_of_model_has_a_whole_brief(brief, kind):
    assert "The chance of ruin" in brief({"kind": kind, **registry().lookup("model", kind).example})

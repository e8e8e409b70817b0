"""The model in an actuary's words, and how it was fitted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ruinlab._reading.loading import load_model
from ruinlab.pipelines._brief.books import AFTER_THE_YEAR, Book, Node, laws_of, lines_in, models_in, without
from ruinlab.pipelines._brief.charts import BLUE, ORANGE, chart, drawing
from ruinlab.pipelines._brief.sections import Block, Points, Table
from ruinlab.pipelines._brief.subject import Subject, percent, rounded
from ruinlab.pipelines._queries import wording

_LONGEST_LIST = 6
_NAMES = {"pareto": "Pareto", "generalized_pareto": "generalised Pareto", "weibull": "Weibull", "erlang": "Erlang"}
_DRAWN = {
    "rate": "the number of claims",
    "rates": "the number of claims",
    "size": "the size of claims",
    "sizes": "the size of claims",
}


def _settings(fields: Book) -> str:
    def shown(value: Any) -> str | None:
        values = value if isinstance(value, list) else [value]
        plain = len(values) <= _LONGEST_LIST and all(isinstance(each, float | int) for each in values)
        return " and ".join(map(rounded, values)) if plain and values else None

    parts = [f"{name.replace('_', ' ')} {text}" for name, value in fields.items() if (text := shown(value))]
    return f" ({', '.join(parts)})" if parts else ""


def _layer(subject: Subject, layer: Book) -> str:
    width = subject.money(layer["width"]) if np.isfinite(layer["width"]) else "all"
    rest = {name: each for name, each in layer.items() if name not in ("attachment", "width", "reinstatements")}
    count = len(layer.get("reinstatements", ()))
    again = f", with {count or 'no'} reinstatement{'s' * (count != 1)}" if "reinstatements" in layer else ""
    lines = f" on {', '.join(layer['lines'])}" if "lines" in layer else ""
    return f"{width} in excess of {subject.money(layer['attachment'])}{lines}{again}{_settings(rest)}"


def _law(subject: Subject, law: Book) -> str:
    if law["law"] == "retained":
        terms = [f"kept up to {subject.money(law['limit'])} each"] if "limit" in law else []
        terms += [f"with {percent(law['share'])} kept"] if "share" in law else []
        terms += [f"with a {name} of {subject.money(law[name])}" for name in ("deductible", "franchise") if name in law]
        terms += [f"reinsured for {_layer(subject, each)}" for each in law.get("layers", ())]
        return "; ".join([_law(subject, law["base"]), *terms])
    if law["law"] == "spliced":
        body, tail = (_law(subject, law[part]) for part in ("body", "tail"))
        threshold, share = subject.money(law["threshold"]), percent(law["tail_weight"])
        return f"{body} up to {threshold}, and {tail} for the {share} of claims above that"
    if law["law"] == "empirical":
        return "like the claims observed"
    return str(_NAMES.get(law["law"], law["law"].replace("_", "-"))) + _settings(law)


def _line(subject: Subject, line: Node) -> str:
    model, parts = load_model(line.fields), []
    if (process := model.process()) is not None and process.claims:
        rate = sum(float(np.ravel(process.stationary) @ np.ravel(each.rates)) for each in process.claims)
        regimes = len(model.regime_labels()) if model.kind != "sparre_andersen" else 1
        parts.append(
            f"{rounded(rate)} claims are expected a year" + f", in {regimes} states of the world" * (regimes > 1) + "."
        )
    if laws := dict.fromkeys(_law(subject, each.fields) for each in laws_of(line)):
        parts.append(f"Their sizes are {'; or '.join(laws)}.")
    prices = {
        "loading": "The premium has a loading of",
        "reinsurer_loading": "Reinsurance has a loading of",
        "expense_ratio": "Expenses take",
    }
    parts += [f"{words} {percent(line.fields[name])}." for name, words in prices.items() if name in line.fields]
    return f"{line.line}: " * bool(line.line) + " ".join(parts or [f"A {model.kind} model{_settings(line.fields)}."])


def _drawn(path: str) -> str:
    steps = [each for each in path.split(".") if each not in ("base", "*")]
    line = f" in {steps[1]}" if steps[0] == "lines" and len(steps) > 2 else ""
    return _DRAWN.get(steps[-1], path) + line * (steps[-1] in _DRAWN)


def _wrapper(subject: Subject, node: Node) -> Iterator[str]:
    fields, kind, where = node.fields, node.fields["kind"], f" in {node.line}" * bool(node.line)
    if kind == "uncertain":
        for factor in fields.get("factors", ()):
            spread = (
                f"by {percent(factor['cv'])} (one standard deviation)"
                if "cv" in factor
                else f"by a factor that is {_law(subject, factor['law'])}"
            )
            what = " and ".join(dict.fromkeys(map(_drawn, np.atleast_1d(factor["of"]).tolist())))
            yield f"The model takes {what}{where} to be uncertain {spread}."
        if "cases" in fields:
            yield f"The parameters{where} are drawn from a table of cases."
    elif kind == "annual_treaty":
        yield from (f"An annual treaty covers {_layer(subject, each)}." for each in fields.get("layers", ()))
        if "stop_loss" in fields:
            yield f"A stop-loss covers the year's claims for {_layer(subject, fields['stop_loss'])}."
    elif "base" in fields:
        left_out = " The one-year figures leave that out." * (kind in AFTER_THE_YEAR)
        yield f"The model has a {kind.replace('_', ' ')}{_settings(fields)}.{left_out}"


def model_in_words(subject: Subject) -> Iterator[Block]:
    points = [_line(subject, each) for each in lines_in(subject.whole)]
    points += [text for each in reversed(list(models_in(subject.whole))) for text in _wrapper(subject, each)]
    yield Points([*points, "The model's unit of time is taken to be a year."])
    with np.errstate(all="ignore"):
        accounts = load_model(without(subject.year, {"uncertain"})).accounts()
    amounts = {name: float(np.ravel(each)[0]) for name, each in accounts.items()}
    treaty = " (before the annual treaty)" * any(name.endswith("_before_treaty") for name in amounts)
    rows = [
        [name.removesuffix("_before_treaty").replace("_", " ").capitalize(), rounded(each)]
        for name, each in amounts.items()
        if each
    ]
    if rows:
        yield Table([f"In an average year{treaty}", subject.in_unit("Amount")], rows)


def back_tests(subject: Subject) -> Iterator[Block]:
    for test in subject.fit.get("back_tests", ()):
        where, years = f" of {test['line']}" if "line" in test else "", int(test["years"])
        yield (
            f"The model{where} was set against the {years:,} years that it was fitted to. One year in ten should lie "
            f"outside its 90% range. That is so for {test['counts_outside']} of them by the number of claims, and for "
            f"{test['totals_outside']} by their total amount."
        )
        if rows := test.get("totals"):
            labels, (seen, low, high) = (
                [str(each["year"]) for each in rows],
                np.array([[each[name] for each in rows] for name in ("seen", "low", "high")]),
            )
            places, outside = np.arange(len(rows)), (seen < low) | (seen > high)
            with drawing("Year from", subject.in_unit("Total claims")) as axes:
                axes.bar(places, high - low, 0.8, low, color=BLUE, alpha=0.2, label="90% range")
                axes.scatter(places, seen, 20, np.where(outside, ORANGE, BLUE), label="observed", zorder=3)
                step = -(-len(rows) // 6)
                axes.set_xticks(places[::step], [each[:4].replace("$", "") for each in labels[::step]])
                axes.set_ylim(bottom=0)
                yield chart(axes, f"Each year's claims{where} against the model's range, before reinsurance.")


def other_fits(subject: Subject) -> Iterator[Block]:
    if capitals := subject.fit.get("other_capitals"):
        least, most = (subject.money(each(capitals.values())) for each in (min, max))
        yield (
            "The capital rests on the law that is chosen for the largest claims. Before reinsurance and with known "
            f"parameters, the reasonable choices give a one-year capital at 99.5% from {least} to {most}."
        )


def cautions(subject: Subject) -> Iterator[Block]:
    if subject.warnings:
        yield Points([wording.finding(each) for each in subject.warnings])

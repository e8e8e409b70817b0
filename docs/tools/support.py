"""One table of what can be asked of which model, found by asking the solvers."""

import ruinlab as rl
from ruinlab._asking.examples import with_claims
from ruinlab._discovery.registry import registry
from ruinlab.pipelines._cli.support import support

# A column holds what any of its kinds has.
COLUMNS = {
    "Plain": ["markov_modulated"],
    "Barrier": ["dividend_barrier"],
    "Other rules": ["dividend_layers", "bailout"],
    "Uncertain": ["uncertain"],
    "Annual treaty": ["annual_treaty"],
    "Plan": ["plan"],
}
LAWS = {"law": "exponential", "mean": 1}, {"law": "lognormal", "mean": 1, "cv": 1}
CELLS = {(2, 2): "yes", (2, 1): "PH, sim", (2, 0): "PH", (1, 1): "sim", (0, 0): "no"}


def _grades(kinds: list[str], law: dict) -> dict[str, int]:
    """2 where a quantity is computed, and 1 where it is only simulated."""
    grades = dict.fromkeys(registry().entries("quantity"), 0)
    for kind in kinds:
        fields = registry().lookup("model", kind).example
        fields = fields | {"dividends_above": 5} if kind == "plan" else fields
        model = {"kind": kind, **with_claims(fields, law)}
        found = support(rl.load_model(model), {})
        if kind == "uncertain":
            paying = support(rl.load_model({"kind": "dividend_barrier", "base": model, "level": 5}), {})
            found = {name: each or paying[name] for name, each in found.items()}
        for name, solvers in found.items():
            grade = 2 if set(solvers) - {"monte_carlo", "asymptotic"} else int("monte_carlo" in solvers)
            grades[name] = max(grades[name], grade)
    return grades


def support_table() -> str:
    grades = [[_grades(kinds, law) for law in LAWS] for kinds in COLUMNS.values()]
    rows: dict[tuple[str, ...], list[str]] = {}
    for name in registry().entries("quantity"):
        cells = tuple(CELLS[phase_type[name], general[name]] for phase_type, general in grades)
        rows.setdefault(cells, []).append(f"`{name}`")
    lines = [f"| Quantities | {' | '.join(COLUMNS)} |", "| --- " * (len(COLUMNS) + 1) + "|"]
    ordered = sorted(rows, key=lambda cells: (cells.count("no"), -cells.count("yes"), cells))
    return "\n".join(lines + [f"| {', '.join(rows[cells])} | {' | '.join(cells)} |" for cells in ordered]) + "\n"

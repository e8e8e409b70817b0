"""The `ruinlab` command. Each command imports what it needs, so that help comes at once.

Results go to standard output, and messages to standard error. The exit status is 0 when done, 1 when done with
failed cells, 2 when refused, 3 when the cluster was lost, and 130 when interrupted.
"""

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="Ruin theory: evaluate models, sweep them into cubes, query and plot those, and fit models to claims.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
)

Plugins = Annotated[
    list[Path] | None, typer.Option("--plugin", metavar="FILE", help="A Python file to load as a plugin.")
]
CubePath = Annotated[str, typer.Argument(metavar="CUBE", help="A path or an fsspec URL.")]
OutputName = Annotated[str, typer.Argument(metavar="OUTPUT")]
Selections = Annotated[
    list[str] | None,
    typer.Option("--sel", metavar="NAME=VALUE", help="A value, a list a,b, a range a:b, or ~a for the nearest."),
]
Interpolations = Annotated[
    list[str] | None, typer.Option("--interp", metavar="NAME=VALUE", help="Interpolate linearly.")
]


def _harmless(message: object) -> str:
    """A message may quote a user's label, whose control characters must not act on the terminal."""
    return "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in str(message))


def say(message: object) -> None:
    print(_harmless(message), file=sys.stderr)


def _load(plugins: list[Path] | None) -> None:
    from ruinlab._discovery.registering import register

    for path in plugins or ():
        register(path)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ruinlab {version('ruinlab')}")
        raise typer.Exit


@app.callback()
def _common(
    plugin: Plugins = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    if plugin:
        _load(plugin)


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="A TOML or JSON study file.")],
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="CUBE", help="A path or an fsspec URL.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Threads, or processes of a local cluster. [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str, typer.Option(metavar="ADDRESS", help="threads, local, or a Dask scheduler's address.")
    ] = "threads",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the cube instead of resuming it.")] = False,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Compute failed cells again.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print cells, size on disk and estimated time.")
    ] = False,
    plugin: Plugins = None,
) -> None:
    """Compute a study into a cube. The same command again resumes it."""
    from ruinlab.pipelines._cli import run as command
    from ruinlab.pipelines._running.run import Settings

    _load(plugin)
    raise typer.Exit(
        command.run(study, output, Settings(workers, scheduler, overwrite, retry_failed, progress=True), dry_run)
    )


@app.command("eval")
def evaluate(
    model: Annotated[Path, typer.Argument(help="A TOML or JSON file with a [model].")],
    quantity: Annotated[str, typer.Argument(help="Such as ruin_probability, required_capital or value_at_risk.")],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="Such as u=0,10 t=100 seed=1.")
    ] = None,
    solver: Annotated[str, typer.Option(metavar="NAME")] = "auto",
    compare: Annotated[bool, typer.Option("--compare", help="Ask every solver that applies.")] = False,
    by_regime: Annotated[bool, typer.Option("--by-regime", help="Split by the starting regime.")] = False,
    by_end_regime: Annotated[bool, typer.Option("--by-end-regime", help="Split by the regime at the event.")] = False,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="PATH=LOW:HIGH", help="A field to search, such as size.limit=1e5:1e7.")
    ] = None,
    target: Annotated[str | None, typer.Option(metavar="VALUE", help="Find where --vary gives this value.")] = None,
    goal: Annotated[str | None, typer.Option(metavar="min|max", help="Find the best of --vary.")] = None,
    constraint: Annotated[
        str | None, typer.Option(metavar="TEXT", help='Such as "required_capital confidence=0.995 t=1 at_most=5e6".')
    ] = None,
    sensitivity: Annotated[list[str] | None, typer.Option(metavar="PATH", help="The derivative in a field.")] = None,
    form: Annotated[str, typer.Option("--format", metavar="table|csv|json")] = "table",
    plugin: Plugins = None,
) -> None:
    """Answer one question about a model.

    `ruinlab plugins` lists the quantities, and `ruinlab plugins QUANTITY` gives the arguments of one.
    """
    from ruinlab.pipelines._cli import evaluate as command

    _load(plugin)
    splits = {"by_regime": by_regime, "by_end_regime": by_end_regime}
    backward = command.parse_backward(vary, target, goal, constraint, sensitivity)
    given = splits | command.parse_arguments(arguments or [])
    command.evaluate(model, quantity, given, None if compare else solver, form, backward)


@app.command()
def query(
    cube: CubePath,
    name: Annotated[list[str], typer.Argument(metavar="OUTPUT...", help="One or more outputs.")],
    sel: Selections = None,
    interp: Interpolations = None,
    where: Annotated[
        str | None, typer.Option(metavar="CONDITION", help='Keep the cells that meet it, such as "psi<0.005".')
    ] = None,
    least: Annotated[
        str | None, typer.Option(metavar="AXIS", help="The least grid value at which --where holds.")
    ] = None,
    cross: Annotated[
        str | None, typer.Option(metavar="AXIS=LEVEL", help="Where the output first crosses a level.")
    ] = None,
    smallest: Annotated[
        list[str] | None, typer.Option("--min", metavar="AXIS", help="The point with the least output.")
    ] = None,
    largest: Annotated[
        list[str] | None, typer.Option("--max", metavar="AXIS", help="The point with the greatest output.")
    ] = None,
    sensitivity: Annotated[str | None, typer.Option(metavar="AXIS", help="The derivative along an axis.")] = None,
    quantiles: Annotated[
        str | None, typer.Option(metavar="AXIS=P,P", help="Quantiles along an axis, such as scenario=0.05,0.95.")
    ] = None,
    form: Annotated[str | None, typer.Option("--format", metavar="table|csv|json|netcdf")] = None,
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="FILE")] = None,
) -> None:
    """Print or export part of a cube, finished or not."""
    from ruinlab.pipelines._cli import query as command

    along = {
        "least": least,
        "cross": cross,
        "min": smallest,
        "max": largest,
        "sensitivity": sensitivity,
        "quantiles": quantiles,
    }
    command.query(
        cube, name, sel or [], interp or [], where, {key: value for key, value in along.items() if value}, form, output
    )


@app.command()
def plot(
    cube: CubePath,
    name: OutputName,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="A .png, .pdf or .svg file.")],
    sel: Selections = None,
    interp: Interpolations = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="AXIS", help="The axis across. [default: the longest]")
    ] = None,
    kind: Annotated[str, typer.Option(metavar="auto|curves|map")] = "auto",
    log: Annotated[bool | None, typer.Option("--log/--linear", help="[default: log for falling probabilities]")] = None,
) -> None:
    """Draw curves or heat maps of an output."""
    from ruinlab.pipelines._cli import query as command

    with command.selected(cube, [name], sel or [], interp or []) as data:
        errors = {"error_estimate": data[f"{name}_error"]} if f"{name}_error" in data else {}
        data[name].assign_coords(errors).ruinlab.plot(output, x=x, kind=kind, log=log, title=data.attrs["title"])


@app.command()
def report(
    cube: Annotated[str, typer.Argument(metavar="MODEL|CUBE", help="A model file, or a cube's path or URL.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="PAGE", help="The .html file to write.")],
    sel: Selections = None,
    unit: Annotated[str | None, typer.Option(metavar="TEXT", help='The unit of money, such as "EUR million".')] = None,
    confidence: Annotated[float | None, typer.Option(help="Of the capital. [default: 0.995]")] = None,
    capital: Annotated[float | None, typer.Option(metavar="AMOUNT", help="The capital that is held.")] = None,
    years: Annotated[int | None, typer.Option(help="The longer horizon, and that of a plan. [default: 5]")] = None,
    plugin: Plugins = None,
) -> None:
    """Write a brief on a model for a board, or a page in which to explore a cube. Both work offline."""
    from ruinlab.pipelines._cli import report as command

    _load(plugin)
    terms = {"unit": unit, "confidence": confidence, "capital": capital, "years": years}
    failures = command.report(cube, sel or [], output, {name: each for name, each in terms.items() if each is not None})
    for failure in failures:
        say(f"warning: {failure}")
    say(f"wrote {output}")


@app.command()
def info(
    cube: Annotated[str, typer.Argument(metavar="CUBE|MODEL", help="A cube's path or URL, or a model file.")],
    verify: Annotated[
        bool, typer.Option("--verify", help="Check every chunk, and mark damaged ones for the next run.")
    ] = False,
    plugin: Plugins = None,
) -> None:
    """Describe a cube: its axes, its outputs, and what is done or failed. Or show a model's accounts."""
    from ruinlab.pipelines._cli import info as command

    _load(plugin)
    raise typer.Exit(command.info(cube, verify))


@app.command()
def fit(
    claims: Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file of dated claims.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MODEL", help="The model file to write.")],
    law: Annotated[str, typer.Option(metavar="NAME", help="The fitter of sizes; see `ruinlab plugins`.")] = "auto",
    phases: Annotated[int | None, typer.Option(help="[default: chosen by BIC]")] = None,
    regimes: Annotated[int | None, typer.Option(help="1 for Poisson arrivals. [default: chosen by BIC]")] = None,
    arrivals: Annotated[str, typer.Option(metavar="NAME", help="The fitter of arrivals.")] = "modulated_poisson",
    loading: Annotated[float, typer.Option(help="The premium's loading.")] = 0.2,
    retention: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="Cede each claim's part above this.")
    ] = None,
    reinsurer_loading: Annotated[
        float | None, typer.Option(help="The price of what is ceded. [default: --loading]")
    ] = None,
    threshold: Annotated[float, typer.Option(help="Claims below this were not reported.")] = 0.0,
    reported_only: Annotated[
        bool, typer.Option("--reported-only", help="Model just the claims above the threshold.")
    ] = False,
    tail_from: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="Where a spliced law's tail begins.")
    ] = None,
    maximum: Annotated[float | None, typer.Option(metavar="AMOUNT", help="The largest possible claim.")] = None,
    censored: Annotated[str | None, typer.Option(metavar="COLUMN", help="Marks claims cut off at a limit.")] = None,
    limit: Annotated[str | None, typer.Option(metavar="COLUMN|AMOUNT", help="The policy limit.")] = None,
    skip_nil: Annotated[bool, typer.Option("--skip-nil", help="Leave out zero and missing amounts.")] = False,
    skip_unusable: Annotated[
        bool, typer.Option("--skip-unusable", help="Leave out rows without a usable date or a positive amount.")
    ] = False,
    sum_by: Annotated[str | None, typer.Option(metavar="COLUMN", help="Add up the payments of each claim.")] = None,
    line: Annotated[str | None, typer.Option(metavar="COLUMN", help="Fit a portfolio of these lines.")] = None,
    rate_cv: Annotated[
        float | None, typer.Option(help="Of the rate between years; 0 for none. [default: fitted]")
    ] = None,
    size_cv: Annotated[
        float | None, typer.Option(help="Of the sizes between years; 0 for none. [default: fitted]")
    ] = None,
    next_year: Annotated[bool, typer.Option("--next-year", help="Under a trend, take next year's rate.")] = False,
    inflation: Annotated[
        float | None, typer.Option(help="A year, such as 0.03; brings amounts to the last date.")
    ] = None,
    exposure: Annotated[Path | None, typer.Option(metavar="FILE", help="The size of the book by period.")] = None,
    sizes_by_regime: Annotated[bool, typer.Option("--sizes-by-regime", help="Fit a size law for each regime.")] = False,
    bootstrap: Annotated[
        int, typer.Option(metavar="N", help="Also write N refits as a scenario list, and a study.")
    ] = 0,
    picture: Annotated[
        Path | None, typer.Option("--plot", metavar="FILE", help="Draw the fit against the claims.")
    ] = None,
    seed: int = 0,
    amount: Annotated[str | None, typer.Option(metavar="COLUMN")] = None,
    date: Annotated[str | None, typer.Option(metavar="COLUMN")] = None,
    weight: Annotated[str | None, typer.Option(metavar="COLUMN", help="Weights of the amounts.")] = None,
    start: Annotated[
        str | None, typer.Option(metavar="DATE", help="First day observed. [default: the first claim's]")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="DATE", help="Last day observed. [default: the last claim's]")
    ] = None,
    rate: Annotated[float | None, typer.Option(help="Reported claims a year, for a file without dates.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark.")] = None,
    date_order: Annotated[str | None, typer.Option(metavar="dmy|mdy|ymd")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    plugin: Plugins = None,
) -> None:
    """Fit a model to a file of claims. Time is in years."""
    options = {name: value for name, value in locals().items() if name not in ("claims", "output", "picture", "plugin")}
    from ruinlab.pipelines._cli.waiting import showing_progress
    from ruinlab.pipelines._fitting.fit import fit as fit_claims

    _load(plugin)
    with showing_progress("fit"):
        fitted = fit_claims(claims, output, plot=picture, **options)
    print(fitted)
    say("wrote " + ", ".join(map(str, fitted.files)))


@app.command()
def plugins(
    name: Annotated[
        str | None, typer.Argument(help="A law, model, quantity, solver, penalty, fitter or plugin.")
    ] = None,
    plugin: Plugins = None,
) -> None:
    """List what is installed, or show one thing's fields and what supports it."""
    from ruinlab.pipelines._cli import catalogue

    _load(plugin)
    print(*(catalogue.overview() if name is None else catalogue.details(name)), sep="\n")


@app.command()
def support(
    model: Annotated[Path, typer.Argument(help="A TOML or JSON file with a [model].")],
    quantity: Annotated[str | None, typer.Argument(help="Leave it out for all.")] = None,
    plugin: Plugins = None,
) -> None:
    """List what can be asked of a model, and by which solvers; or say why one quantity cannot."""
    from ruinlab._interfaces.alternatives import Alternatives
    from ruinlab._reading.loading import load_model
    from ruinlab.pipelines._cli.support import support_of

    _load(plugin)
    loaded = load_model(model)
    for labels, each in loaded.items() if isinstance(loaded, Alternatives) else [({}, loaded)]:
        lines = [*(f"{name} = {label}" for name, label in labels.items()), *support_of(each, quantity)]
        print(_harmless("\n".join(lines)))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out for the list.")] = None,
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="FILE", help="[default: NAME.toml]")] = None,
) -> None:
    """Write out an example study."""
    from ruinlab.pipelines._cli import example as command

    command.example(name, output)


@app.command()
def papers(
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FOLDER", help="It is made if it is missing.")],
) -> None:
    """Draw every figure and write every table of the five papers, with printed and computed values side by side."""
    from ruinlab.pipelines._cli.waiting import showing_progress
    from ruinlab.pipelines._papers.folder import PAGE, write_papers

    with showing_progress("papers"):
        written = write_papers(output)
    say(f"wrote {len(written)} tables and figures; {output / PAGE} shows them all")


def main() -> None:
    # Imports create many lasting objects. Searching them for garbage, again and again and at exit, slows every command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A file or a pipe gets UTF-8, whatever the code page; a console that lacks a letter gets an escape.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace", **({} if sys.stdout.isatty() else {"encoding": "utf-8"}))
    warnings.formatwarning = lambda message, *_, **__: f"warning: {_harmless(message)}\n"
    try:
        app()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        from ruinlab._base.errors import ClusterLost, RuinlabError

        if not isinstance(error, RuinlabError | MemoryError):
            raise
        cause = error if isinstance(error, RuinlabError) else "out of memory; use a smaller file, or fewer cells"
        say(f"error: {cause}")
        sys.exit(3 if isinstance(error, ClusterLost) else 2)

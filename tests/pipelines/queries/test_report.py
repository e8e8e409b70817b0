import re

import numpy as np
import pytest
import xarray as xr

import browser
import ruinlab as rl
from helpers import classical

HOSTILE = "</script><img src=x onerror=\"document.title='run'\">$$x$$ @CUBE@"
STUDY = {
    "title": HOSTILE,
    "parameters": {"premium": [1.2, 1.5, 2.0], "rate": [1, -1], "u": {"start": 0, "stop": 9, "num": 10}},
    "model": classical(premium="$premium", rate="$rate"),
    "outputs": {
        "psi": {"quantity": "ruin_probability", "u": "$u", "t": [5, "inf"]},
        "capital": {"quantity": "required_capital", "probability": 0.005},
    },
    "labels": {"premium": {"label": HOSTILE, "unit": "EUR"}},
    "warnings": ["the tail is a guess"],
}
# Runs in the page: each step sets a control as a user would, and waits for the drawing.
DRIVER = """<script>(async () => {
  const settle = async () => { await queue; await new Promise((done) => setTimeout(done, 200)); await queue; };
  const set = async (control, value) => {
    control.value = value;
    for (const name of ["input", "change"]) control.dispatchEvent(new Event(name));
    await settle();
  };
  const texts = (row) => [...row.cells].slice(1).map((cell) => cell.textContent);
  const table = () => [...document.querySelectorAll("tbody tr")].map(texts);
  const slider = (name) => document.querySelector(`[name=${name}]`);
  const seen = {};
  await settle();
  STEPS
  Object.assign(seen, {title: $("title").textContent, tab: document.title, images: document.images.length,
                       warnings: [...$("warnings").children].map((each) => each.textContent)});
  document.body.innerHTML = "";
  element(document.body, "output", JSON.stringify(seen));
})()</script>"""


def in_browser(page, steps):
    return browser.seen(page, DRIVER.replace("STEPS", steps))


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "cube.zarr"
    with pytest.warns(rl.RuinlabWarning):
        rl.run(STUDY, path)
    return path


def test_the_page_shows_the_numbers_of_the_cube(cube, command, tmp_path):
    command("report", cube, "-o", "page.html")
    steps = """
      await set(slider("rate"), 1);
      await set(slider("t"), 1);
      seen.ever = table();
      await set(slider("t"), 0);
      await set($("level"), "0.5%");
      seen.soon = table();
      seen.headings = [...document.querySelectorAll("thead th")].map((each) => each.textContent);
      seen.legend = [...$("legend").children].map((each) => each.textContent);
      const lines = drawing.plot.renderers.filter((each) => each.glyph?.type === "Line");
      seen.plotted = lines.map((each) => [...each.data_source.data.y]);
      const box = view.el.getBoundingClientRect(), frame = view.frame;
      $("frame").dispatchEvent(new PointerEvent("pointermove", {
        clientX: box.left + frame.x_scale.compute(4), clientY: box.top + frame.y_scale.compute(slice.value(4, 1))}));
      seen.hover = $("hover").textContent;
      seen.csv = csvOf(output, "u", "premium", picks);
      await set($("kind"), "map");
      await set(slider("rate"), 0);
      seen.failed = table();
      await set($("output"), 1);
      seen.capital = table();
    """
    seen = in_browser(tmp_path / "page.html", steps)
    data = rl.open_cube(cube).load()
    psi = data.psi.sel(rate=1).transpose("t", "u", "premium")
    np.testing.assert_allclose(np.array([seen["soon"], seen["ever"]], dtype=float), psi, rtol=6e-6)
    np.testing.assert_array_equal(seen["plotted"], psi[0].T)
    assert re.match(rf"u = 4\n.* = 1.5\nruin probability: {float(psi[0, 4, 1]):.8f}"[:-1] + r"\d* ± ", seen["hover"])
    assert seen["headings"][1:] == seen["legend"] == [f"{HOSTILE} (EUR) = {each}" for each in (1.2, 1.5, 2)]
    assert [float(line.split(",")[4]) for line in seen["csv"].splitlines()[1:]] == psi[0].values.ravel().tolist()
    assert set(np.ravel(seen["failed"])) == {"invalid"}
    np.testing.assert_allclose([float(row[1]) for row in seen["capital"]], data.capital.sel(rate=1), rtol=6e-6)
    assert (seen["title"], seen["tab"], seen["images"]) == (HOSTILE, HOSTILE, 0)
    assert seen["warnings"][0] == "The tail is a guess."
    assert len(seen["warnings"]) == 3


def test_refits_open_as_a_histogram_and_crosses_keep_off_the_curves(tmp_path):
    values = np.append(np.random.default_rng(0).normal(100, 10, 199), np.nan)
    xr.DataArray(values, {"scenario": np.arange(200)}, name="capital").ruinlab.report(tmp_path / "page.html")
    steps = """
      seen.kind = $("kind").value;
      seen.counts = [...drawing.plot.renderers[0].data_source.data.top];
      seen.legend = $("legend").firstChild.textContent;
      await set($("kind"), "curves");
      seen.cross = drawing.plot.renderers.at(-1).data_source.data.y[0];
    """
    seen = in_browser(tmp_path / "page.html", steps)
    assert seen["kind"] == "histogram"
    assert seen["counts"] == np.histogram(values[:-1], len(seen["counts"]))[0].tolist()
    assert seen["legend"].startswith(f"median {np.nanmedian(values):.3g};")
    assert seen["cross"] < np.nanmin(values) - 0.1 * np.ptp(values[:-1])


def test_a_selection_and_a_bad_name(cube, command, tmp_path):
    command("report", cube, "--sel", "rate=1", "-o", "page.html")
    assert "invalid, such as" not in (tmp_path / "page.html").read_text("utf-8")
    assert ".html" in command("report", cube, "-o", "page.png", status=2).err


def test_a_large_result_is_thinned_and_says_so(tmp_path):
    large = xr.DataArray(np.zeros((3000, 1000)), {"a": np.arange(3000.0), "b": np.arange(1000.0)}, name="zero")
    with pytest.warns(rl.RuinlabWarning, match=r"thinned evenly: a \(1,968 of 3,000 values\).*--sel"):
        large.ruinlab.report(tmp_path / "page.html")
    assert "thinned evenly" in (tmp_path / "page.html").read_text("utf-8")


def test_pictures_are_worded_for_a_reader(cube, tmp_path):
    from matplotlib.figure import Figure

    psi = rl.open_cube(cube).psi.sel(rate=1, premium=1.5).assign_coords(u=np.arange(10) * 2e6)
    axes = Figure().add_subplot()
    assert psi.assign_coords(error_estimate=psi / 10).ruinlab.plot(tmp_path / "psi.svg", ax=axes) is axes.figure
    assert [each.get_text() for each in axes.get_legend().get_texts()] == ["t = 5", "no time limit"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("initial surplus (u)", "ruin probability")
    assert "10m" in [each.get_text() for each in axes.get_xticklabels()]
    assert len({line.get_linestyle() for line in axes.lines}) == len(axes.collections) == 2
    labelled = rl.open_cube(cube).capital.sel(rate=1).ruinlab.plot(tmp_path / "capital.pdf")
    assert labelled.axes[0].get_xlabel().endswith("@CUBE@ (EUR)")


def test_sample_paths_show_zero_and_ruin():
    from ruinlab.plugins.paths import sample_paths

    paths = sample_paths(classical(), u=1, t=10, paths=20)
    *_, marks, zero = paths.ruinlab.plot().axes[0].lines
    assert len(marks.get_ydata()) == np.isfinite(paths.ruin_time).sum() > 0
    assert max(marks.get_ydata()) < 0 == zero.get_ydata()[0]


def test_an_error_band_that_reaches_below_zero_stays_beside_its_curve_on_a_log_scale():
    x = np.arange(20.0)
    psi = xr.DataArray(10**-x, {"u": x, "error_estimate": ("u", 0 * x + 1e-6)}, "u", name="ruin_probability")
    (band,) = psi.ruinlab.plot().axes[0].collections
    assert band.get_paths()[0].vertices[:, 1].min() > 0

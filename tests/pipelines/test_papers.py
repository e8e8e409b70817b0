import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg

import ruinlab as rl
from helpers import STUDIES
from ruinlab.pipelines._papers.figures import figures


def test_one_command_writes_every_table_and_figure(command, tmp_path):
    command("papers", "-o", "new/papers")
    folder = tmp_path / "new" / "papers"
    page = (folder / "papers.md").read_text()
    assert (len(list(folder.glob("*.png"))), len(list(folder.glob("*.csv")))) == (9, 13)
    assert all(f"({each.name})" in page for each in folder.glob("*.png"))
    matrices = pd.concat(pd.read_csv(each) for each in folder.glob("ng_yang_section_7_*.csv"))
    assert matrices[matrices.difference.abs() > 1e-5].printed.tolist() == [0.0255]
    (tmp_path / "file").touch()
    assert "cannot be made a folder" in command("papers", "-o", "file", status=2).err


def test_no_figure_is_clipped_or_on_a_log_scale():
    for title, figure in figures():
        FigureCanvasAgg(figure).draw()
        drawn = figure.get_tightbbox()
        assert drawn.x0 >= 0, title
        assert drawn.x1 <= figure.get_figwidth(), title
        assert figure.axes[0].get_yscale() == "linear"


def test_a_distribution_function_is_drawn_on_a_linear_scale_under_a_title_that_fits(tmp_path):
    cube = rl.run(STUDIES / "ren_li_figure_1.toml", tmp_path / "cube")
    figure = cube["severity"].ruinlab.plot(title=cube.attrs["title"] * 2)
    FigureCanvasAgg(figure).draw()
    assert figure.axes[0].get_yscale() == "linear"
    assert np.ptp(figure.get_tightbbox().intervalx) <= figure.get_figwidth()

import csv
import os
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

from hcvopt import ProblemError
from hcvopt.io import html, plots
from hcvopt.io.output import safe_name, write_table, write_text
from hcvopt.io.tables import read_table

FORMULAS = pd.DataFrame({"=name": ["=1+1", "+cut", "@β", "-5%"], "cost": [-1.5, 0.1, 1 / 3, 1e-9]})
TIMES = pd.Index(np.linspace(0, 1, 5), name="time")
STATES = pd.DataFrame({"S": 1 - TIMES, "_I": TIMES}, TIMES)
CONTROLS = pd.DataFrame({"u": TIMES**2}, TIMES)


def drawn(states, controls, baseline=None, labels=None, time_label="time", axes=None):
    room = plots.MAX_PANELS if axes is None else len(axes)
    panels = plots.trajectory_panels(states, controls, baseline, labels or {}, room)
    return plots.draw_panels(panels, time_label, axes=axes)


def test_nothing_is_overwritten_unasked(tmp_path):
    path = write_text(tmp_path / "new" / "a.txt", "first")
    with pytest.raises(ProblemError, match="already exists"):
        write_text(path, "second")
    assert path.read_text() == "first"
    assert write_text(path, "third", overwrite=True).read_text() == "third"
    with pytest.raises(ProblemError, match="is not a folder"):
        write_text(path / "b.txt", "")


def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch):
    path = tmp_path / "a.txt"
    monkeypatch.setattr(os, "fsync", lambda _: path.write_text("theirs"))
    with pytest.raises(ProblemError, match="already exists"):
        write_text(path, "ours")
    assert path.read_text() == "theirs"


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "Full"), ProblemError), (KeyboardInterrupt, KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(
    tmp_path, monkeypatch, failure, raised
):
    def fail(_):
        raise failure

    path = write_text(tmp_path / "a.txt", "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_text(path, "new", overwrite=True)
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


def test_text_in_a_spreadsheet_is_never_a_formula(tmp_path):
    lines = write_table(tmp_path / "a.csv", FORMULAS).read_text("utf-8-sig").splitlines()
    assert lines[:2] == ["'=name,cost", "'=1+1,-1.5"]
    sheet = openpyxl.load_workbook(write_table(tmp_path / "a.xlsx", FORMULAS)).active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_written_table_reads_back_the_same(tmp_path, name):
    pd.testing.assert_frame_equal(read_table(write_table(tmp_path / name, FORMULAS)), FORMULAS)


def test_a_line_end_stays_inside_its_cell(tmp_path):
    labels = ["a\r=1+1", 'b "\r\n" c', "d\n=1", "e"]
    path = write_table(tmp_path / "a.csv", pd.DataFrame({"x\ry": labels, "cost": 1}))
    with path.open(newline="") as file:
        assert list(csv.reader(file)) == [["x\ry", "cost"], *([label, "1"] for label in labels)]


def test_an_index_gives_way_to_a_column_of_its_name(tmp_path):
    path = write_table(tmp_path / "a.csv", STATES.rename(columns={"S": "time"}))
    assert path.read_text().startswith("time (index),time,_I\n0.0,1.0,")


def test_plots_need_no_latex_whatever_the_settings(tmp_path):
    with rc_context({"text.usetex": True}):
        figure = drawn(STATES, CONTROLS, STATES, labels={"S": "β_1 in %"})
        figure.savefig(tmp_path / "a.png", dpi=20)
        texts = figure.findobj(lambda artist: hasattr(artist, "get_usetex"))
    assert not any(text.get_usetex() or "mathdefault" in text.get_text() for text in texts)


def test_text_in_a_file_name_stays_in_its_folder():
    names = ["../../up", "a\\b: c?", "", "NUL", "β 1"]
    assert list(map(safe_name, names)) == ["up", "a-b-c", "unnamed", "NUL_", "β-1"]


def test_text_in_html_is_escaped():
    page = html.summary("<b>", {"<b>": "<b>"}, {"<b>": pd.DataFrame({"<b>": ["<b>"]}, ["<b>"])})
    assert "<b>" not in page
    assert page.count("&lt;b&gt;") == 7


def test_each_quantity_has_a_labelled_panel():
    figure = drawn(
        STATES, CONTROLS, 2 * STATES, labels={"S": "S (people)"}, time_label="time (day)"
    )
    assert [panel.get_ylabel().strip("\u200b") for panel in figure.axes] == [
        "S (people)",
        "_I",
        "u",
    ]
    assert {panel.get_xlabel() for panel in figure.axes} == {"time (day)"}
    solid, dashed = figure.axes[0].lines
    assert list(dashed.get_ydata()) == list(2 * solid.get_ydata())
    assert len(pickle.loads(pickle.dumps(figure)).axes) == 3


@pytest.mark.parametrize("count", [2, 3])
def test_plots_go_on_the_callers_axes(count):
    figure = Figure()
    assert drawn(STATES, CONTROLS, axes=figure.subplots(count)) is figure
    assert sum(len(panel.lines) for panel in figure.axes) == 3


def test_many_states_share_panels():
    states = pd.DataFrame(np.outer(TIMES, np.arange(200)), TIMES).add_prefix("x")
    figure = drawn(states, CONTROLS)
    assert len(figure.axes) == plots.MAX_PANELS
    assert sum(len(panel.lines) for panel in figure.axes) == 201


@pytest.mark.parametrize(
    ("format", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_formats_and_labels_that_are_not_mathematics(tmp_path, format, start):
    figure = drawn(STATES[["S"]], CONTROLS[[]], labels={"S": r"$\frac{$ --> <b>"})
    assert plots.save_figure(figure, tmp_path / f"a.{format}").read_bytes().startswith(start)
    with pytest.raises(ProblemError, match="must end in"):
        plots.save_figure(figure, tmp_path / "a.doc")

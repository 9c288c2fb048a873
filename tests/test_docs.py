"""Run every example in the manual, a page at a time, in one folder and one namespace."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

import hcvopt
from hcvopt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
# A block, the file that the line before it may name, and the output that may follow it.
BLOCK = re.compile(
    r"(?:`([\w.-]+\.csv)`:\n\n)?^```(\w+)\n(.*?)^```\n(?:\nprints\n\n```text\n(.*?)^```\n)?",
    re.M | re.S,
)


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        if line.startswith("hcvopt "):
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(line, comments=True)[1:])
            assert stop.value.code == 0, line


@every_page
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capfd):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    for model in page.parent.glob("*.xml"):
        shutil.copy(model, tmp_path)
    namespace = {"__name__": "__main__"}
    for table, language, text, shown in BLOCK.findall(page.read_text("utf-8")):
        capfd.readouterr()
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh":
            run_commands(text)
        elif language == "csv":
            Path(table).write_text(text, "utf-8")
        elif language == "toml" and text.startswith("# "):
            Path(text.split()[1]).write_text(text, "utf-8")
        if shown:
            assert capfd.readouterr().out.split() == shown.split()


@every_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in hcvopt.__all__ if not re.search(rf"`{name}\b", text)] == []

"""The README and the manual: their Python runs, and their links lead somewhere."""

import html
import re
import shlex
from pathlib import Path

import matplotlib
import pytest

from diffmarket import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def python_of(page):
    """A block fenced as `py` is an excerpt, or needs files of the reader's own."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(python_of, PAGES)), ids=lambda page: page.stem)
def test_a_pages_python_runs_in_an_empty_folder(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in python_of(page):
        exec(compile(block, str(page), "exec"), names)
        printed = capsys.readouterr().out
        # A comment of the form `# prints: TEXT` is a promise.
        for promised in re.findall(r"# prints: (.+)", block):
            assert promised in printed


@pytest.mark.slow
def test_the_second_tutorials_commands_write_what_it_quotes(tmp_path, monkeypatch):
    text = (ROOT / "docs/tutorial-grid.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    for name, content in re.findall(r"^```\w+ (\S+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        Path(name).write_text(content, "utf-8")
    for command in re.findall(r"^\$ diffmarket (.+)", text, re.MULTILINE):
        assert cli.run(shlex.split(command)) == 0
    pages = html.unescape("".join(page.read_text("utf-8") for page in tmp_path.glob("*.html")))
    quoted = re.findall(r"^> - (.+)", text, re.MULTILINE)
    assert quoted
    assert [sentence for sentence in quoted if sentence not in pages] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_pages_and_headings_that_exist(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []

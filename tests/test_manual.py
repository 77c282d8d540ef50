"""Every snippet in the manual runs."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxrel.study.file import read_study

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def named(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def containing(text):
    return [page for page in PAGES if text in page.read_text("utf-8")]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in containing(">>>")
    ],
)
def test_snippets(path):
    text = re.sub(r"(?m)^```$", "", path.read_text("utf-8"))
    test = doctest.DocTestParser().get_doctest(text, {}, path.name, str(path), 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    result = runner.run(test)
    assert result.attempted and not result.failed


@named(containing("```toml"))
def test_studies(path):
    for text in re.findall(r"(?s)```toml\n(.*?)```", path.read_text("utf-8")):
        Path("study.toml").write_text(text, "utf-8")
        study = read_study(Path("study.toml"))
        assert all(study.answer(question).tables[0].records() for question in study.questions)


@named(PAGES)
def test_links_lead_somewhere_and_no_snippet_escapes_the_tests(path):
    text = path.read_text("utf-8")
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (path.parent / target).exists()] == []
    assert "```python" not in text

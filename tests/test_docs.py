"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

from dcips_jax.studies.study import resolve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    """A comment after `print(...)` is the expected output."""
    monkeypatch.chdir(tmp_path)
    code = "".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), {"__name__": __name__})
    expected = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert expected
    assert capsys.readouterr().out.splitlines() == expected


def test_links_and_study_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
        for study in blocks(page, "toml"):
            assert resolve(tomllib.loads(study)).settings
    for file in (ROOT / "dcips_jax" / "gallery").glob("*.toml"):
        assert len(resolve(file).settings) > 1

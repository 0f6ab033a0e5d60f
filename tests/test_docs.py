"""The manual's examples run, its links lead somewhere, and its lists of keys are complete."""

import re
import tomllib
from pathlib import Path

import pytest

import dcips_jax as dc
from dcips_jax.studies.spec.study import resolve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ABOUT_OWN_CLASSES = (
    "compiled-apart",
    "declared-values",
    "depends-on-block",
    "ignores-key",
    "problem-depends-on-dtype",
    "sampled-mean-weight",
    "shared-draw",
    "tables-contradicted",
    "weights-not-ratio",
)


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def documented_keys(heading):
    """The names in the first column of the table under a heading of results.md."""
    text = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    _, _, rest = text.partition(f"# {heading}\n")
    section, _, _ = rest.partition("\n#")

    first_cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", " ".join(first_cells)))


def programs():
    """A page's blocks make one program, but for the examples, each of which runs by itself."""
    found = {page.name: "".join(blocks(page, "python")) for page in PAGES}
    del found["examples.md"]
    for number, code in enumerate(blocks(ROOT / "docs" / "examples.md", "python"), start=1):
        found[f"example {number}"] = code
    return {name: code for name, code in found.items() if code}


@pytest.mark.slow
@pytest.mark.parametrize("name", programs())
def test_python_examples_print_what_they_say(name, tmp_path, monkeypatch, capsys, caplog):
    """A comment after `print(...)` is the expected output."""
    monkeypatch.chdir(tmp_path)
    code = programs()[name]
    expected = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert expected

    exec(compile(code, name, "exec"), {"__name__": __name__})
    assert capsys.readouterr().out.splitlines() == expected
    assert not [record for record in caplog.records if getattr(record, "code", None) in ABOUT_OWN_CLASSES]


def test_links_lead_to_files():
    """`make docs` also checks the headings that links name."""
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)


def test_each_page_is_in_one_group_of_the_readme():
    """The site's sidebar is made from those groups."""
    _, _, manual = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")
    _, _, groups = manual.partition("\n### ")

    listed = re.findall(r"^\| \[.*?\]\((docs/\w+\.md)\)", groups, re.MULTILINE)
    assert sorted(ROOT / page for page in listed) == PAGES[1:]


def test_study_files_resolve():
    for page in PAGES:
        for study in blocks(page, "toml"):
            assert resolve(tomllib.loads(study)).settings

    for file in (ROOT / "dcips_jax" / "gallery").glob("*.toml"):
        assert len(resolve(file).settings) > 1


def test_the_example_of_an_experimental_section_is_the_bundled_study():
    assert blocks(ROOT / "docs" / "papers.md", "toml") == [
        (ROOT / "dcips_jax" / "gallery" / "factors.toml").read_text()
    ]


def test_the_manual_lists_the_keys_of_an_evaluation():
    log = {"reward": [1, 0, 1, 1], "first": [2, 1, 0.5, 0.5], "second": [1, 0.5, 2, 0.5]}
    single = dc.evaluate(log, columns={"weight": "first"})
    several = dc.evaluate(log, columns={"weight": ["first", "second"]})

    of_a_target = documented_keys("Diagnostics")
    of_the_whole = documented_keys("Keys of the whole evaluation")
    assert set(several.diagnostics) == of_a_target | of_the_whole
    assert set(single.diagnostics) == set(several.diagnostics) - {"each"}
    for entry in several.diagnostics["each"]:
        assert set(entry) == of_a_target | documented_keys("An entry of `each`")

    of_a_lift = documented_keys("Lifts")
    assert set(several.lift.columns) == of_a_lift
    assert set(several.decisions.columns) == of_a_lift | documented_keys("Decisions")
    for entry in several.diagnostics["comparisons"]:
        assert set(entry) == of_a_lift | documented_keys("An entry of `comparisons`")

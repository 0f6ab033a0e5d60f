"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so a relative link means the same on the site as on a code host. The pages
are plain Markdown. What only Sphinx understands is added here as they are read: the navigation, and the docstrings.
"""

import inspect
import re
import shutil
from pathlib import Path
from types import ModuleType

from sphinx.application import Sphinx

import dcips_jax

project = "dcips_jax"
release = dcips_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
exclude_patterns = [".*", "docs/_build"]  # Sphinx would otherwise search the virtual environments.

default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False

# An environment's other methods are internal, as are an error's, although their names have no underscore.
_ENVIRONMENT_METHODS = ["sample", "sample_log", "true_values", "draw_problem"]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete_page)
    app.connect("autodoc-process-signature", _class_signature)
    app.connect("build-finished", _write_index)


def _complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += _navigation(source[0])
    elif page == "docs/reference":
        source[0] += _reference(dcips_jax) + _reference(dcips_jax.estimators) + _reference(dcips_jax.plots)


def _navigation(readme: str) -> str:
    """The sidebar, which has a group of pages for each table in the README's section "Manual"."""
    _, _, manual = readme.partition("\n## Manual\n")

    trees = []
    for group in manual.split("\n### ")[1:]:
        caption, _, table = group.partition("\n")
        pages = re.findall(r"^\| \[.*?\]\((docs/\w+)\.md\)", table, re.MULTILINE)
        trees.append(_fenced("toctree", [":hidden:", f":caption: {caption}", "", *pages]))
    return "".join(trees)


def _reference(module: ModuleType) -> str:
    """A section with the docstring of each public function and class of a module."""
    lines = [f".. currentmodule:: {module.__name__}", ""]
    for name in sorted(module.__all__, key=str.lower):
        member = getattr(module, name)
        if inspect.isclass(member):
            lines.append(f".. autoclass:: {name}")
            methods = _public_methods(member)
            if methods:
                lines.append(f"   :members: {', '.join(methods)}")
        elif callable(member):
            lines.append(f".. autofunction:: {name}")
        lines.append("")

    return f"\n## `{module.__name__}`\n" + _fenced("eval-rst", lines)


def _public_methods(public_class: type) -> list[str]:
    if public_class is dcips_jax.Environment:
        return _ENVIRONMENT_METHODS
    if issubclass(public_class, dcips_jax.Environment | Exception):
        return []

    methods = inspect.getmembers(public_class, inspect.isfunction)
    return [name for name, _ in methods if not name.startswith("_")]


def _class_signature(app: Sphinx, kind: str, name: str, member: type, *_: object) -> tuple[str, None] | None:
    """Show an environment's fields, where autodoc would show `__new__`. Users construct no other class but `Log`."""
    if kind != "class" or member is dcips_jax.Log:
        return None
    if not issubclass(member, dcips_jax.Environment):
        return "", None

    parameters = inspect.signature(member.__init__).parameters.values()
    untyped = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return str(inspect.Signature(untyped)), None


def _fenced(directive: str, lines: list[str]) -> str:
    return "\n".join(["", "```{" + directive + "}", *lines, "```", ""])


def _write_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))

"""Sphinx's settings for `make docs`.

The source folder is the repository, so that a link which works in the repository works on the site too.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

ROOT = Path(__file__).parents[2]
CONTENTS = {
    "Asking": ["tutorial", "goals", "uncertainty", "calibration", "projects"],
    "Describing the simulator": ["spaces", "fidelities", "models"],
    "Running": ["studies", "command-line", "formats", "performance"],
    "With BoTorch": ["plugin", "experiments"],
    "Background": ["methods", "limits", "benchmarks", "../notebooks/README", "../CONTRIBUTING"],
    "Reference": ["api", "site/study", "site/models", "site/acquisition", "site/others"],
}
PUBLIC = {code.rpartition(".")[2] for code in re.findall(r"`([\w.]+)[^`]*`", (ROOT / "docs" / "api.md").read_text())}

project = html_title = "mfbo"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "docs/site/*.rst",
    "notebooks/*.ipynb",
    "notebooks/*.md",
]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False


def add_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """The pages hold no directive, since they must read well in the repository."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "\n".join(f"docs/{each}" for each in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}\n```\n"
    elif page == "notebooks/README":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n*\n```\n"


def skip_internal(_: Sphinx, kind: str, name: str, member: object, is_skipped: bool, options: object) -> bool:
    """api.md says what is public."""
    return is_skipped or name not in PUBLIC or (member.__doc__ or "").partition("\n")[0].endswith("Internal.")


def visit_math(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers set MathML themselves, so the site needs no script from the network."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", skip_internal)
    app.add_html_math_renderer("mathml", (visit_math, None), (visit_math, None))

"""Sphinx's settings. The site fetches nothing: formulas become MathML, and the search runs in the browser."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = html_title = "ruinlab"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_show_sphinx = html_copy_source = False


def _write_formula(translator, node):
    translator.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def _add_contents(_, name, source):
    """The side bar follows the headings and lists of the first page, which thus stays plain Markdown."""
    if name == "index":
        for heading, body in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", source[0], re.M | re.S):
            pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\.md\)", body, re.M))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}\n```\n"


def setup(app):
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.connect("source-read", _add_contents)

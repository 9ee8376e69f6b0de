"""Sphinx's settings for `make docs`. The pages are Markdown that also reads well in the repository."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon import GoogleDocstring

project = html_title = "inp-lightning"
extensions = ["myst_parser", "sphinx.ext.autodoc"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "code"
# Members that only the package itself has a use for.
INTERNALS = """
    experience labelled with_covariates announced region_fits remarks reporting_parameters tried finalists
    is_contradicted conditions quantity numeric_names by_name expanded feature_owners native_row native_columns
    to_json from_json totalled recorded has_tiny_steps changed_setting is_warmed_up predicting in_chunks
    training_step on_before_optimizer_step configure_optimizers rate_at makes_runs runs_held expected_problem
"""
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "exclude-members": ",".join(INTERNALS.split()),
}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
python_use_unqualified_type_names = True
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path, html_css_files = ["static"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def write_mathml(writer, node):
    """A browser draws MathML itself, so the pages need no network."""
    writer.body.append(
        convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline")
    )
    raise nodes.SkipNode


def read_sections(app, what, name, target, options, lines):
    """As the napoleon extension does, but not for attributes, where it takes all before a colon for a type."""
    if what in ("function", "method", "class"):
        lines[:] = GoogleDocstring(lines).lines()


def setup(app):
    app.connect("autodoc-process-docstring", read_sections)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))

"""Sphinx's settings for `make docs`."""

from importlib import metadata

project, release = "spiking", metadata.version("spiking-eeg")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"spiking {release}", False
html_static_path, html_css_files = ["site.css"], ["site.css"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_preserve_defaults, autodoc_inherit_docstrings = "none", True, False
napoleon_custom_sections, napoleon_use_ivar, default_role = ["Shapes"], True, "literal"
# Pygments has no lexer for these tables, and they read well without one.
suppress_warnings = ["misc.highlighting_failure"]


def _with_literal_equations(_app, _what, _name, _object, _options, lines):
    """An indented block after a paragraph is an equation. Napoleon has dealt with the sections."""
    for place in reversed(range(2, len(lines))):
        starts = lines[place].startswith("    ") and not lines[place - 1]
        if starts and lines[place - 2][:1] not in ("", " ", ":", ".", ">"):
            lines[place:place] = [".. code-block:: text", ""]


def setup(app):
    app.connect("autodoc-process-docstring", _with_literal_equations, priority=600)

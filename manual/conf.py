"""Sphinx's settings."""

from importlib import metadata

project = "certmpc"
release = metadata.version("certmpc")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual.mathml"]

# What GitHub renders too: $inline$ equations, fences of `math`, <img>, and an anchor for each heading.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes, and no curly quotes
highlight_language = "none"

default_role = "literal"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"certmpc {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_search_summary = False  # a page that is opened as a file may not fetch the others
html_show_copyright = False

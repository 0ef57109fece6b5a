"""Sphinx's settings for ``make docs``. The extensions in ``_extensions`` keep Sphinx's own syntax out of the pages."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "fieldbus-toolkit"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "navigation",
    "command_reference",
    "python_reference",
]

myst_heading_anchors = 4
smartquotes = False  # it would turn the -- of an option into a dash
highlight_language = "text"

autodoc_member_order = "bysource"
autodoc_use_type_comments = False  # there are none, and looking for them is slow
napoleon_use_ivar = True
python_maximum_signature_line_length = 90
python_use_unqualified_type_names = True
add_module_names = False
toc_object_entries = False  # with every method in the sidebar, the build takes much longer

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_title = project
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # a summary needs fetch(), which browsers refuse on file://

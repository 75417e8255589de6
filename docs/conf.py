"""The book: the stored notebooks, the docs, the README and the gallery as one site. `make book` builds it.

The sources are the project's own files where they stand, so that one link works both here and on GitHub.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "book"))

project = "momentlab"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "pages",
    "sources",
    "downloads",
    "excerpts",
    "docstrings",
]
root_doc = "docs/index"
include_patterns = ["README.md", "notebooks/*.ipynb", "docs/*.md", "examples/*.md", "figures/**README.md"]
exclude_patterns = [".*", "build", "lib", "results", "tests", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4
highlight_language = "none"

default_role = "py:obj"  # a `name` in a docstring is a link, if the reference has that name
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_param = False  # so that arguments which share a description stay together
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]

nb_execution_mode = "off"
nb_render_markdown_format = "myst"  # plain CommonMark has no tables
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]  # a panel's picture instead
nb_merge_streams = True

html_theme = "sphinx_book_theme"
html_title = "momentlab"
html_static_path = ["book/static"]
html_css_files = ["book.css"]
html_js_files = ["excerpts.js"]
html_show_search_summary = False  # excerpts.js quotes the pages instead
templates_path = ["book/templates"]
html_sidebars = {"**": ["navbar-logo.html", "search-button-field.html", "shortcuts.html", "sbt-sidebar-nav.html"]}
html_context = {"default_mode": "light"}  # the figures are drawn on white
html_sourcelink_suffix = ""  # a notebook downloads as a notebook
html_theme_options = {
    "home_page_in_toc": True,
    "navbar_persistent": [],  # the side bar has the search box
    "use_fullscreen_button": False,
    "footer_content_items": [],
}

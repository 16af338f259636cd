"""Settings of the manual's site. Build it with `sphinx-build -W docs site`."""

import re
from pathlib import Path

import fiddle_econml

project = "fiddle-econml"
release = fiddle_econml.__version__
project_copyright = "2026, the fiddle-econml contributors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"  # the docstrings mark code with single backticks, as the pages do
html_theme = "furo"
html_title = f"{project} {release}"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say what each parameter takes
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which keeps names that share a description
napoleon_use_param = False
napoleon_use_rtype = False

_DOCS = Path(__file__).parent


def _readme_as_home_page(app, page, source):
    """The README is written to be read at the top of the repository, so its links are moved into docs/."""
    if page != "index":
        return
    readme = (_DOCS.parent / "README.md").read_text(encoding="utf-8")
    from_docs = re.sub(r"\]\((?!https?:|#)", "](../", readme)
    source[0] = from_docs.replace("](../docs/", "](") + source[0]


def _skip_metadata_routing(app, what, name, member, skip, options):
    """scikit-learn adds these methods to every estimator, and its own manual describes them."""
    return True if re.fullmatch(r"set_\w+_request|get_metadata_routing", name) else None


def setup(app):
    app.connect("autodoc-skip-member", _skip_metadata_routing)
    app.connect("source-read", _readme_as_home_page)

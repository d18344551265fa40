"""The settings of the Sphinx site."""

import glmmvb

project, release = "glmmvb", glmmvb.__version__
author = "the glmmvb developers"
copyright = f"2026, {author}"

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_heading_anchors = 3

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types as users know them
default_role = "literal"
# Members stand in full on their class's page, whose sidebar lists them.
numpydoc_show_class_members = numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "pydata_sphinx_theme", "glmmvb"
html_show_sourcelink = False
html_sidebars = {"index": [], "changelog": []}
html_static_path, html_css_files = ["_static"], ["wide.css"]
html_theme_options = {"secondary_sidebar_items": {"**": ["page-toc"], "validation/selection": []}}


def setup(app):
    """Leave out the members of `State` that its notes call private."""
    private = glmmvb.updaters.State.__doc__.partition("Notes")[2]

    def skip(app, what, name, member, is_skipped, options):
        function = getattr(member, "fget", getattr(member, "func", None))
        of_state = getattr(function, "__qualname__", "").startswith("State.")
        return is_skipped or (of_state and f"``{name}``" in private)

    app.connect("autodoc-skip-member", skip)

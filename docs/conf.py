"""Sphinx settings."""

import glmmort

project = "glmmort"
release = glmmort.__version__
author = copyright = "the glmmort developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
default_role = "py:obj"
autodoc_typehints = "none"
myst_heading_anchors = 3
numpydoc_show_class_members = False

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

project = "gpytorch_cgrf"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
html_theme_options = {"page_width": "1100px"}

"""Build the manual with: sphinx-build --fail-on-warning docs docs/_build"""

import os

import nx_mmsb

project = "nx_mmsb"
release = nx_mmsb.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["deflist", "dollarmath"]
# The guide's code runs when the site is built, and any error or warning fails the build.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900
# A fresh build says on stderr that it is compiling. A warning of ours stops the build instead.
nb_output_stderr = "remove"
os.environ["PYTHONWARNINGS"] = "error:The:UserWarning,error:rho=:UserWarning"
os.environ["TQDM_DISABLE"] = "1"  # A slow cell's progress bar would count as a warning.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

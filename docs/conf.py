"""The site is built from the repository's top folder, so its links are those of the Markdown."""

import re
import shutil
from pathlib import Path

import pymc_exchange

project, release = "pymc-exchange", pymc_exchange.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "examples/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # The notebooks hold their outputs, and the tests run them.
nb_merge_streams = True
autodoc_typehints, autodoc_member_order = "none", "bysource"
default_role = "py:obj"
numpydoc_show_class_members = False
numpydoc_validation_checks = {"GL06", "GL07", "GL08"}  # Every name has a docstring, well formed.

html_theme, html_title, html_show_copyright = "sphinx_book_theme", project, False
html_static_path, html_css_files = ["wide.css"], ["wide.css"]
html_show_sourcelink = html_copy_source = False
html_theme_options = {"use_download_button": False, "show_toc_level": 2, "navbar_persistent": []}


def add_contents(app, page, source):
    """List in the sidebar the pages that the tables of the README and of the notebooks link to."""
    if page not in (root_doc, "docs/notebooks"):
        return
    for section in source[0].split("\n## "):
        if links := re.findall(r"^\| \[[^]]+\]\(([^)#]+)\) \|", section, re.M):
            caption = f":caption: {section.splitlines()[0]}\n" * (page == root_doc)
            source[0] += f"\n```{{toctree}}\n:hidden:\n{caption}\n" + "\n".join(links) + "\n```\n"


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)

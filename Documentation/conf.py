# SPDX-License-Identifier: GPL-2.0
"""Sphinx's settings for the manual."""

project = "srpt_rs"
highlight_language = "none"
# Options and names have to survive being pasted.
smartquotes = False

html_title = "srpt_rs"
html_theme = "alabaster"
html_theme_options = {
    "description": "An SRP target for Linux, in Rust",
    "page_width": "1140px",
    "code_font_size": "0.8em",
}
html_sidebars = {"**": ["about.html", "searchfield.html", "navigation.html"]}
html_static_path = ["static"]
html_show_copyright = False
html_show_sourcelink = False

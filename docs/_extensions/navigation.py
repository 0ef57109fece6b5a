"""The site's sidebar, from the tables of ``index.md``, and the README as a page of the site.

Sphinx reports a page that ``index.md`` does not list, and that fails the build.
"""

import re

from generated import ROOT, toctree, write_pages
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

README = "generated/readme/readme.md"


def copy_readme(app: Sphinx) -> None:
    text = (ROOT / "README.md").read_text("utf-8")
    text = re.sub(r"\]\((?!https?:|#)(docs/)?", lambda link: "](../../" if link[1] else "](../../../", text)
    write_pages("readme", {"readme.md": text})


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../README.md", f"]({README}")
    if name == "index":
        for section in re.split(r"^## ", source[0], flags=re.MULTILINE)[1:]:
            rows = re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", section, re.MULTILINE)
            entries = [f"{title} <{page}>" for title, page in rows]
            source[0] += toctree(entries, ":hidden:", f":caption: {section.splitlines()[0]}")


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("builder-inited", copy_readme)
    app.connect("source-read", adapt_page)

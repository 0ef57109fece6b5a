"""One page for each module that has an ``__all__``, from the docstrings. ``python.md`` gets the list of them."""

import builtins
import importlib
import inspect
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

from docutils.nodes import document
from generated import ROOT, toctree, write_pages
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PACKAGES: list[str] = SETTINGS["tool"]["importlinter"]["root_packages"]


def public_modules() -> Iterator[str]:
    for package in PACKAGES:
        folder = Path(inspect.getfile(importlib.import_module(package))).parent
        yield from sorted(
            ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__")
            for path in folder.rglob("*.py")
            if re.search(r"^__all__\b", path.read_text("utf-8"), re.MULTILINE)
        )


def foreign_bases(cls: type) -> str:
    """The base classes whose members are left out, such as ``Exception``."""
    return ", ".join(base.__name__ for base in cls.__mro__ if base.__module__.split(".")[0] not in PACKAGES)


def describe(module_name: str, described: dict[int, str]) -> Iterator[str]:
    """The page's parts in reStructuredText. A name that an earlier page has described is only linked."""
    module = importlib.import_module(module_name)
    yield f"{module_name}\n{'=' * len(module_name)}"
    yield f".. automodule:: {module_name}"
    for name in sorted(module.__all__, key=str.lower):
        thing, path = getattr(module, name), f"{module_name}.{name}"
        yield f"{name}\n{'-' * len(name)}"
        if not inspect.isclass(thing) and not inspect.isroutine(thing):
            yield f".. autodata:: {name}"
        elif described.setdefault(id(thing), path) != path:
            yield f".. py:data:: {name}\n\n   The same as :py:obj:`{described[id(thing)]}`."
        elif inspect.isroutine(thing):
            yield f".. autofunction:: {name}"
        else:
            options = [":members:", ":undoc-members:", f":inherited-members: {foreign_bases(thing)}"]
            if issubclass(thing, BaseException):
                options.append(":show-inheritance:")
            yield "\n   ".join([f".. autoclass:: {name}", *options])


def write_modules(app: Sphinx) -> None:
    described: dict[int, str] = {}
    write_pages(
        "python", {f"{name}.rst": "\n\n".join(describe(name, described)) for name in public_modules()}
    )


def list_modules(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "python":
        source[0] += "\n## All modules\n"
        source[0] += toctree([f"generated/python/{module}" for module in public_modules()], ":maxdepth: 1")


def unlink_builtins(app: Sphinx, page: document) -> None:
    """Keep Sphinx from linking an annotation such as ``type`` to an attribute of that name."""
    for link in list(page.findall(pending_xref)):
        if link.get("refdomain") == "py" and hasattr(builtins, link["reftarget"]):
            link.attributes.pop("refspecific", None)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_modules)
    app.connect("source-read", list_modules)
    app.connect("doctree-read", unlink_builtins)

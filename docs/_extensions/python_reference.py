"""One page for each public module, from the docstrings. ``python.md`` gets the links to them."""

import builtins
import importlib
import inspect
import re
import tomllib
from collections.abc import Iterator

from docutils.nodes import document
from generated import ROOT, toctree, write_pages
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import fieldbus

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PACKAGES: list[str] = SETTINGS["tool"]["importlinter"]["root_packages"]


def public_modules() -> Iterator[str]:
    """The modules in the first column of the table in ``python.md``."""
    for cell in re.findall(r"^\| (`[^|]*) \|", (ROOT / "docs/python.md").read_text("utf-8"), re.MULTILINE):
        yield from re.findall(r"`([\w.]+)`", cell)


def foreign_bases(cls: type) -> str:
    """The base classes whose members are left out, such as ``Exception``."""
    return ", ".join(base.__name__ for base in cls.__mro__ if base.__module__.split(".")[0] not in PACKAGES)


def autoclass(name: str, cls: type) -> str:
    options = [":members:", ":undoc-members:", f":inherited-members: {foreign_bases(cls)}"]
    if issubclass(cls, BaseException):
        options.append(":show-inheritance:")
    return "\n   ".join([f".. autoclass:: {name}", *options])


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
            yield autoclass(name, thing)


def describe_operations() -> Iterator[str]:
    """The classes behind attributes such as ``Device.banks``, which are in no ``__all__``."""
    yield "Whole operations\n================"
    with fieldbus.connect("sim://PSI 9080-100") as device:
        for name in fieldbus.Device.__annotations__:
            cls = type(getattr(device, name))
            yield f"Device.{name}\n{'-' * len(f'Device.{name}')}"
            yield (
                autoclass(f"{cls.__module__}.{cls.__name__}", cls)
                + "\n   :exclude-members: title, required_field, device"
            )


def write_modules(app: Sphinx) -> None:
    described: dict[int, str] = {}
    pages = {name: describe(name, described) for name in public_modules()}
    pages["operations"] = describe_operations()
    write_pages("python", {f"{name}.rst": "\n\n".join(parts) for name, parts in pages.items()})


def list_modules(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "python":
        pages = [f"generated/python/{page}" for page in (*public_modules(), "operations")]
        source[0] += "\n## All names\n" + toctree(pages, ":maxdepth: 1")


def unlink_builtins(app: Sphinx, page: document) -> None:
    """Keep Sphinx from linking an annotation such as ``type`` to an attribute of that name."""
    for link in list(page.findall(pending_xref)):
        if link.get("refdomain") == "py" and hasattr(builtins, link["reftarget"]):
            link.attributes.pop("refspecific", None)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_modules)
    app.connect("source-read", list_modules)
    app.connect("doctree-read", unlink_builtins)

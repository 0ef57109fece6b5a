"""The core names no vendor, the tools ask the family or the protocol, and no module imports itself in a circle."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = ("fieldbus", "eds_dbc", "gsd", "canopen_node", "profibus_dpv1", "fieldbus_tools")
CORE = ("objects", "virtual", "links", "device", "plant", "sim")

VENDOR_WORDS = re.compile(
    r"\bEA\b|Elektro|\bPSI\b|\bPS ?\d|\bEL\b|\bIF-[A-Z]"
    r"|(?i:kniel|ve3|scpi|prologix)|(?<![a-z])(ea|psi)[_+\"-]|[a-z]Ea\b"
)
VENDOR_FIELDS = re.compile(
    r"sequence_(mode|steps?|restart)|level_(mode|a_|b_)|auto_on_armed|operation_mode|regulation_mode"
    r"|function_(manager|transfer|slot|active)|system_link_|control_location|device_class|ovp_threshold"
    r"|[\"'.]banks?\b|_limit_(low|high|mode)"
)
VENDOR_KEYS = re.compile(r"\b(rid|base_id|broadcast_id|id_systems)\b")
# An adapter's option in python-can, which only happens to be spelled like a vendor's field.
PYTHON_CAN_KEY = 'fieldbus/links/can_adapter.py: "seeedstudio": {"operation_mode": "silent"},'
QUESTION = re.compile(r"\.(series|protocol|vendor|family|scheme) (==|!=|in|not in) [\"'(\[{]|is_foreign")


@pytest.fixture(scope="module")
def imports():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def matches(paths, *patterns, text_of=lambda path: path.read_text("utf-8")):
    return [
        f"{path.relative_to(ROOT).as_posix()}: {line.strip()}"
        for path in paths
        for line in text_of(path).splitlines()
        if any(pattern.search(line) for pattern in patterns)
    ]


def code_of(path):
    """The source without comments and docstrings, which may name a device as an example."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            node.body[0] = ast.Pass()
    return ast.unparse(tree)


@pytest.mark.parametrize("folder", CORE)
def test_the_core_names_no_vendor(folder):
    paths = [path for path in (ROOT / "fieldbus" / folder).rglob("*") if path.suffix in (".py", ".toml")]
    assert paths
    found = matches(paths, VENDOR_WORDS, VENDOR_FIELDS, VENDOR_KEYS)
    assert [line for line in found if line != PYTHON_CAN_KEY] == []


def test_the_tools_test_for_no_vendor_field_or_protocol():
    tools = ROOT / "tools" / "fieldbus_tools"
    paths = [path for path in tools.rglob("*.py") if "demo" not in path.relative_to(tools).parts]
    assert matches(paths, VENDOR_FIELDS, QUESTION, text_of=code_of) == []


def test_the_tools_import_no_vendor(imports):
    assert [
        (module, target)
        for module, targets in imports.items()
        for target in targets
        if module.startswith("fieldbus_tools") and target.startswith(("fieldbus.ea", "fieldbus.kniel"))
    ] == []


def test_there_is_no_import_cycle(imports):
    """Imports inside functions and those for type checking count too."""
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


@pytest.mark.parametrize(
    "name", [*sorted(set(PACKAGES) - {"gsd"}), "fieldbus.extension", "fieldbus_tools.commissioning"]
)
def test_editors_see_each_name_that_is_loaded_on_first_use(name):
    package = importlib.import_module(name)
    tree = ast.parse(Path(package.__file__).read_text("utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    imported = {(line.module, alias.asname) for line in block.body for alias in line.names}
    assert imported == {(module, each) for module, names in package._MODULES.items() for each in names}
    assert dir(package) == package.__all__

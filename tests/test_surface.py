"""What later releases must keep: public names with their arguments, commands with their flags, and stored files.

After a deliberate addition, ``python -m tests.test_surface`` adds it to surface.txt. No line may ever leave that file:
a call that has gained an optional argument stands there twice.
"""

import ast
import dataclasses
import importlib
import inspect
import re
import typing
from pathlib import Path

import click
import pytest

import fieldbus
from fieldbus_tools.cli import cli as root_command

SURFACE = Path(__file__).with_name("surface.txt")
STORED = Path(__file__).with_name("stored")
PACKAGES = (
    *("fieldbus", "fieldbus.extension", "fieldbus.conformance"),
    *("eds_dbc", "gsd", "canopen_node", "profibus_dpv1"),
    *("fieldbus_tools", "fieldbus_tools.traces", "fieldbus_tools.commissioning", "fieldbus_tools.bridge"),
)
# Of these classes only some methods are public. The docstring of fieldbus.extension says so.
ONLY = {
    "Access": ("read", "peek", "can_read", "can_write"),
    "Table": ("report", "text", "flag", "integer", "positive", "choice"),
    "Suite": (),
}


def public_things():
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            yield f"{package}.{name}", getattr(module, name)
    with fieldbus.connect("sim://PSI 9080-100") as device:
        for name in fieldbus.Device.__annotations__:
            yield f"fieldbus.Device.{name}", type(getattr(device, name))


def members(cls):
    """The public methods and properties that our own classes give a class."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.split(".")[0] in PACKAGES]
    found = {name: member for base in ours for name, member in vars(base).items() if name[0] != "_"}
    return {
        name: getattr(cls, name)
        for name, member in found.items()
        if inspect.isroutine(member) or isinstance(member, property)
        if name in ONLY.get(cls.__name__, found)
    }


def arguments(function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...) for p in parameters
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...")


def commands(command=root_command, path="fieldbus"):
    yield path, command
    context = click.Context(command)
    for name in command.list_commands(context) if isinstance(command, click.Group) else []:
        yield from commands(command.get_command(context, name), f"{path} {name}")


def surface():
    for name, thing in public_things():
        yield name + (arguments(thing) if inspect.isfunction(thing) else "")
        if inspect.isclass(thing):
            fields = (
                [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            )
            yield from (f"{name}.{field}" for field in fields if field[0] != "_")
            for member_name, member in members(thing).items():
                yield f"{name}.{member_name}" + (arguments(member) if callable(member) else "")
    for path, command in commands():
        yield path
        yield from (
            f"{path} {flag}" for p in command.params if isinstance(p, click.Option) for flag in p.opts
        )


def parameters_of(line):
    """The positional parameters and the keyword ones, each with whether it is optional, and the starred ones."""
    found = ast.parse(f"def call({line.partition('(')[2]}: pass").body[0].args
    needed = len(found.args) - len(found.defaults)
    positional = [(arg.arg, place >= needed) for place, arg in enumerate(found.args)]
    keywords = {arg.arg: bool(value) for arg, value in zip(found.kwonlyargs, found.kw_defaults, strict=True)}
    return positional, keywords, (bool(found.vararg), bool(found.kwarg))


def takes_every_call_of(new, old):
    if "(" not in new or "(" not in old:
        return False
    (positional, keywords, stars), (old_positional, old_keywords, old_stars) = map(parameters_of, (new, old))
    now, before = dict(positional) | keywords, dict(old_positional) | old_keywords
    return (
        [name for name, _ in positional[: len(old_positional)]] == [name for name, _ in old_positional]
        and before.keys() <= now.keys()
        and all(optional or before.get(name) is False for name, optional in now.items())
        and all(star >= old_star for star, old_star in zip(stars, old_stars, strict=True))
        and not (old_stars[0] and len(positional) > len(old_positional))
    )


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        ("f(a, b=..., *, c=..., d=...)", True),
        ("f(a=..., b=..., e=..., *, c=...)", True),
        ("f(a, b, *, c=...)", False),
        ("f(b=..., a=..., *, c=...)", False),
        ("f(a, b=...)", False),
        ("f(a, b=..., *, c=..., d)", False),
    ],
)
def test_a_call_may_only_gain_optional_arguments(new, is_kept):
    assert takes_every_call_of(new, "f(a, b=..., *, c=...)") is is_kept


def test_the_public_surface_is_the_listed_one():
    listed, present = set(SURFACE.read_text().splitlines()), set(surface())
    assert present - listed == set()
    by_name = {line.partition("(")[0]: line for line in present}
    changed = {line: by_name.get(line.partition("(")[0], "") for line in listed - present}
    assert [old for old, new in changed.items() if not takes_every_call_of(new, old)] == []


def things_and_members():
    for name, thing in public_things():
        yield name, thing
        if inspect.isclass(thing):
            yield from ((f"{name}.{key}", member) for key, member in members(thing).items())


def test_all_that_is_public_has_a_docstring():
    things = [
        (name, thing) for name, thing in things_and_members() if not typing.get_origin(thing)
    ]  # no alias
    assert [name for name, thing in things if not inspect.getdoc(thing)] == []


def unnamed_arguments(function):
    """The arguments that stand neither under ``Args:`` nor, in double backquotes, in the docstring's text."""
    text = inspect.getdoc(function) or ""
    return [
        name
        for name in inspect.signature(function).parameters
        if name != "self"
        and not re.search(rf"``\**{name}\b|^ +(\w+, )*\**{name}(, \w+)*:", text, re.MULTILINE)
    ]


def test_an_argument_is_not_named_by_a_passing_word():
    def call(name, value, *more, consent):
        """Write a value to ``name``.

        Args:
            *more: Further values.
        """

    assert unnamed_arguments(call) == ["value", "consent"]


def test_each_public_call_names_its_arguments():
    calls = {name: thing for name, thing in things_and_members() if inspect.isroutine(thing)}
    calls = {name: call for name, call in calls.items() if callable(call)}  # a cached property is not
    assert {name: left for name, call in calls.items() if (left := unnamed_arguments(call))} == {}


def unnamed_constructor_arguments(cls):
    """The class that brings the constructor must name them. A data class may also put ``#:`` above a field."""
    owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
    if owner.__module__.split(".")[0] not in PACKAGES:
        return []
    commented = re.findall(r"#: .*\n +(\w+):", inspect.getsource(owner))
    left = set(unnamed_arguments(owner)) & set(unnamed_arguments(cls))
    return sorted(name for name in left if name[0] != "_" and name not in commented)


def test_each_public_class_names_the_arguments_of_its_constructor():
    classes = {name: thing for name, thing in public_things() if inspect.isclass(thing)}
    assert {name: left for name, cls in classes.items() if (left := unnamed_constructor_arguments(cls))} == {}


@pytest.mark.parametrize(("path", "command"), [pytest.param(*pair, id=pair[0]) for pair in commands()])
def test_each_help_has_an_example(path, command):
    assert path in command.help.partition("Example")[2]


def test_stored_plant_and_object_list_of_format_1():
    devices = fieldbus.load_plant(STORED / "plant-1.toml").devices
    assert [entry.scheme for entry in devices.values()] == [
        "ea+can",
        "ea+can",
        "canopen",
        "dp",
        "ea+serial",
        "ea+can",
        None,
    ]
    assert (devices["psu1"].model.nominal.power, devices["load1"].limits) == (12000, {"current_set": 50})
    assert devices["charger"].model.objects.at(102).decode(b"\x32\x00\x43\xe8") == {
        "phase2_current": 10,
        "phase2_time": 10,
    }


def test_stored_snapshot_of_format_1(cli, fieldbus_sim):
    url = fieldbus_sim.serve("PSI 9080-100", "ea+tcp") + "?settle=0"
    assert cli("diff", STORED / "snapshot-1.toml", url).status == 1
    assert cli("restore", STORED / "snapshot-1.toml", url, "--dry-run").status == 0
    assert "preset2_voltage" in cli("diff", STORED / "snapshot-1.toml", url).out


def test_stored_profile(cli):
    assert cli("run", STORED / "profile-1.csv", "sim://PSI 9080-100", "--dry-run").status == 0


if __name__ == "__main__":
    SURFACE.write_text("\n".join(sorted({*surface(), *SURFACE.read_text().splitlines()})) + "\n")

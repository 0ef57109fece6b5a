"""Options that several commands share.

An option has the name and the type of the argument of the Python call, so that a command can pass it on as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from fieldbus.errors import InputError
from fieldbus_tools.cli._output import remark

PATH = click.Path(path_type=Path)
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def path_option(*names: str, help: str, metavar: str = "FILE", **more: Any) -> Decorator:
    """An option that gives a ``Path``."""
    return click.option(*names, type=PATH, metavar=metavar, show_default=True, help=help, **more)


def time_option(*names: str, help: str, default: str | None = None) -> Decorator:
    """An option that takes a time such as ``100ms``, and gives seconds."""

    def seconds(ctx: click.Context, option: click.Parameter, text: str | None) -> float | None:
        from fieldbus_tools.values import parse_duration

        return None if text is None else parse_duration(text)

    return click.option(
        *names, metavar="TIME", default=default, show_default=True, callback=seconds, help=help
    )


def integer_option(name: str, low: int, high: int, *, help: str, default: int | None = None) -> Decorator:
    """An option that takes a whole number from ``low`` to ``high``."""
    kind = click.IntRange(low, high)
    return click.option(name, type=kind, metavar="N", default=default, show_default=True, help=help)


def quantity_option(name: str, unit: str, *, help: str) -> Decorator:
    """An option that takes a positive value such as ``500mA``, and gives it in ``unit``."""

    def parse(ctx: click.Context, option: click.Parameter, text: str | None) -> float | None:
        from fieldbus.objects.field import Field
        from fieldbus_tools.values import parse_value

        value = None if text is None else float(parse_value(Field(name, "float", unit=unit), text))
        if value is not None and not 1e-9 <= value <= 1e12:
            raise InputError(f"{name} must be above 0 and at most 1e12, not {text}.")
        return value

    return click.option(name, metavar=unit.upper(), callback=parse, help=help)


def repeated_option(*names: str, help: str, metavar: str = "NAME", **more: Any) -> Decorator:
    """An option that may be given several times, and gives a tuple."""
    return click.option(*names, multiple=True, metavar=metavar, help=f"{help} Can be repeated.", **more)


def names_option(help: str) -> Decorator:
    """``-n a,b`` is the same as ``-n a -n b``."""

    def split(ctx: click.Context, option: click.Parameter, words: tuple[str, ...]) -> list[str]:
        return [part.strip() for word in words for part in word.split(",")]

    return repeated_option("-n", "--name", "names", metavar="NAME[,NAME]", callback=split, help=help)


def report_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The facts at the top of a report."""
    for name in ("tester", "customer", "project"):
        help = f"The {name}'s name, for the report."
        command = click.option(f"--{name}", default="", show_default=False, help=help)(command)
    return command


plant_option = path_option("-p", "--plant", default="plant.toml", help="The plant file.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
trace_option = click.option(
    "--trace",
    is_flag=True,
    callback=lambda ctx, option, is_on: remark if is_on else None,
    help="Print each telegram and its meaning to stderr.",
)
yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask for consent.")
excel_option = click.option(
    "--excel",
    type=click.Choice(["de"]),
    help="Write CSV for German Excel, with semicolons and decimal commas.",
)
dbc_option = repeated_option("--dbc", metavar="FILE", help="Decode with this DBC file.")


def is_given(name: str) -> bool:
    """Whether the user has typed this option."""
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def has_plant(plant: Path) -> bool:
    """For a command that can do without: whether a plant was named, or the default one exists."""
    return is_given("plant") or plant.exists()

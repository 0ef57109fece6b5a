"""The ``fieldbus`` command. Each subcommand is the ``command`` of the module of its name, loaded on use."""

from __future__ import annotations

import errno
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

import click

from fieldbus.errors import FieldbusError, InputError, LinkError
from fieldbus_tools.stopping import interrupt_on_signals

SECTIONS = {
    "Files": {
        "export": "Write DBC, EDS, DCF, XDD and PLC files for a plant.",
        "check": "Find faults in plant, GSD, EDS, DCF, XDD and DBC files.",
        "show": "Print what a GSD, EDS, DCF, XDD or DBC file holds.",
        "objects": "List the models, or the objects of one.",
    },
    "Devices": {
        "get": "Read values from a device.",
        "set": "Take remote control and write values.",
        "sim": "Serve a virtual device or a whole plant on loopback.",
    },
    "Traffic": {
        "explain": "Put one telegram into words.",
        "decode": "Decode trace files to CSV or Parquet.",
        "monitor": "Watch a live bus without sending.",
    },
    "Commissioning": {
        "scan": "Find devices and write a plant file.",
        "snapshot": "Save all settings of a device or a plant.",
        "diff": "Compare a snapshot with another, or with the live device.",
        "restore": "Write a snapshot back.",
        "run": "Play a profile of steps and ramps.",
        "record": "Log values to CSV or Parquet.",
        "verify": "Test a device or a plant, and write a report.",
    },
    "Serving": {
        "bridge": "Serve a plant over OPC UA, MQTT and S7.",
        "web": "Open a panel for the plant in the browser.",
        "demo": "Tour the toolkit on a simulated plant.",
    },
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for section in SECTIONS.values() for name in section]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(list(commands.items()))


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fieldbus-toolkit")
def cli() -> None:
    """Programmable power supplies and electronic loads on a fieldbus.

    Exit status: 0 done, 1 a device or a check said no, 2 bad usage or input, 3 no answer.

    \b
    Example:
      fieldbus export -p plant.toml -o out
    """


def _prepare_process() -> None:
    interrupt_on_signals()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    handler.setLevel(logging.WARNING)
    logging.getLogger("fieldbus").addHandler(handler)
    logging.getLogger().addHandler(logging.NullHandler())  # libraries' faults reach us as exceptions


def invoke(arguments: Sequence[str] | None = None) -> int:
    """Run the command in this process, and return its exit status."""
    try:
        status = cli.main(arguments, "fieldbus", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return 2
    except click.Abort:
        click.echo("Stopped.", err=True)
        return 130
    except FieldbusError as error:
        click.echo("\n".join([f"error: {error}", *getattr(error, "__notes__", [])]), err=True)
        return 2 if isinstance(error, InputError) else 3 if isinstance(error, LinkError) else 1
    return status if isinstance(status, int) else 0


def main() -> None:
    """The entry point of the installed command."""
    _prepare_process()
    try:
        status = invoke()
        sys.stdout.flush()
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno != errno.ENOSPC:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails too
        status = 1 if isinstance(error, BrokenPipeError) else 2
        if status == 2:
            click.echo(f"error: cannot write the output: {error.strerror}.", err=True)
    sys.exit(status)

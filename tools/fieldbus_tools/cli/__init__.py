"""The ``fieldbus`` command. Each subcommand is the ``command`` of the module of its name, loaded on use."""

from __future__ import annotations

import contextlib
import errno
import importlib
import io
import logging
import os
import sys
import traceback
from collections.abc import Sequence

import click

from fieldbus.errors import FieldbusError, InputError
from fieldbus_tools.cli._code_page import SPELL_OUT
from fieldbus_tools.cli._status import STOPPED, note_switching_on, output_error, status_of
from fieldbus_tools.cli._terminal import terminal
from fieldbus_tools.stopping import ignore_signals, interrupt_on_signals, stop_was_requested

# These commands control devices or keep time, so they must never wait for the terminal. None streams data.
_NEVER_WAITING = ("set", "off", "run", "verify", "snapshot", "diff", "restore", "record", "bridge", "web")
# How long a finished command waits for a terminal that takes nothing: after a signal, and for an unread log.
_STOPPING_SECONDS = 1.0
_UNREAD_LOG_SECONDS = 5.0

SECTIONS = {
    "Files": {
        "init": "Write a first plant file, from a template or a device list.",
        "export": "Write DBC, EDS, DCF, XDD and PLC files for a plant.",
        "check": "Check plant, GSD, EDS, DCF, XDD and DBC files.",
        "show": "Print the contents of a GSD, EDS, DCF, XDD or DBC file.",
        "objects": "List the known models, or the value names of one device.",
    },
    "Devices": {
        "get": "Read values from a device.",
        "set": "Take remote control and write values.",
        "off": "Switch off the whole plant, or the named devices.",
        "sim": "Simulate a device or a whole plant on this computer.",
    },
    "Traffic": {
        "explain": "Explain the bytes of one telegram.",
        "decode": "Decode trace files to CSV, Parquet or MF4.",
        "monitor": "Watch a live bus without sending.",
    },
    "Commissioning": {
        "scan": "Find devices and write a plant file.",
        "snapshot": "Save all settings of a device or a plant.",
        "diff": "Compare a snapshot with another, or with the live device.",
        "restore": "Write the settings of a snapshot to the devices.",
        "run": "Run a profile of steps and ramps from a table.",
        "record": "Record values to CSV or Parquet.",
        "verify": "Test a device or a plant, and write a report.",
    },
    "Servers and demo": {
        "bridge": "Serve a plant over OPC UA, MQTT, Modbus TCP and S7.",
        "web": "Show the plant in a web panel in the browser.",
        "demo": "Show the main commands on a simulated plant.",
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

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        from fieldbus_tools.cli._wildcards import expanded

        name, command, words = super().resolve_command(ctx, args)
        return name, command, list(expanded(command, words)) if command else words

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(list(commands.items()))


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fieldbus-toolkit")
def cli() -> None:
    """Read, control, test and simulate devices on CAN, CANopen, PROFIBUS and serial lines.

    The toolkit knows the power supplies and electronic loads of EA and Kniel. For any other device, it
    needs the EDS, XDD, GSD or DBC file. 'fieldbus COMMAND --help' explains each command.

    The exit status is 0 for success, 1 if a device refused or a check failed, 2 for a wrong command or
    file, and 3 if a device did not answer.

    \b
    Examples:
      fieldbus demo
      fieldbus init --examples
      fieldbus get psu1
    """


def _prepare_process() -> None:
    interrupt_on_signals()
    if sys.platform == "win32":
        import ctypes

        # Otherwise each wait for an event lasts up to 15.6 ms too long, which delays SYNC and the steps of a ramp.
        ctypes.WinDLL("winmm").timeBeginPeriod(1)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    handler.setLevel(logging.WARNING)
    logging.getLogger("fieldbus").addHandler(handler)
    logging.getLogger().addHandler(logging.NullHandler())  # libraries' faults reach us as exceptions


def invoke(arguments: Sequence[str] | None = None) -> int:
    """Run the command in this process, and return its exit status."""
    note_switching_on(False)
    try:
        status = cli.main(arguments, "fieldbus", standalone_mode=False, windows_expand_args=False)
    except click.ClickException as error:
        error.show()
        return status_of(InputError(error.message))
    except click.Abort:
        click.echo("Stopped.", err=True)
        return STOPPED
    except FieldbusError as error:
        return _report(error)
    return status if isinstance(status, int) else 0


def _report(error: FieldbusError) -> int:
    click.echo("\n".join([f"error: {error}", *getattr(error, "__notes__", [])]), err=True)
    return status_of(error)


def _invoke_printing_directly() -> int:
    try:
        status = invoke()
        sys.stdout.flush()
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno != errno.ENOSPC:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush fails too
        return 1 if isinstance(error, BrokenPipeError) else _report(output_error(error))
    return status


def _invoke_printing_by_queue() -> int:
    """Run the command, and then wait for the terminal. After a signal, that wait is short."""
    status = STOPPED
    try:
        try:
            status = invoke()
        except Exception:
            status = 1
            traceback.print_exc()
        if not stop_was_requested():
            terminal.wait(log=False)
            if status == 0 and terminal.data_failure:
                status = _report(output_error(terminal.data_failure))
            is_dispensable = status == 0 and terminal.has_separate_log
            terminal.wait(log=True, patience=_UNREAD_LOG_SECONDS if is_dispensable else None)
            return status
    except KeyboardInterrupt:
        if not terminal.wait(log=False, patience=0):
            status = status or STOPPED
    with contextlib.suppress(KeyboardInterrupt):
        terminal.wait(log=True, patience=_STOPPING_SECONDS)
    return status


def main() -> None:
    """The entry point of the installed command."""
    name = next((argument for argument in sys.argv[1:] if not argument.startswith("-")), "")
    if name not in _NEVER_WAITING:
        _prepare_process()
        sys.exit(_invoke_printing_directly())
    terminal.install()
    _prepare_process()
    status = _invoke_printing_by_queue()
    ignore_signals()
    if not terminal.wait(log=True, patience=0):
        os._exit(status)  # the usual way out may wait for the write that is stuck
    sys.exit(status)

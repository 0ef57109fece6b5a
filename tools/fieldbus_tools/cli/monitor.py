"""``fieldbus monitor``."""

from __future__ import annotations

import contextlib
import json
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus_tools.cli._options import dbc_option, plant_option
from fieldbus_tools.cli._output import printable, remark
from fieldbus_tools.values import parse_duration

if TYPE_CHECKING:
    from fieldbus.objects.model import ObjectList
    from fieldbus.plant.model import PlantDevice
    from fieldbus_tools.traces.live.listeners import MonitorResult
    from fieldbus_tools.traces.live.monitoring import Events, Show

_REDRAW_PERIOD = 0.25
_MOST_AT_THE_END = 200  # signals in the last table


@click.command("monitor")
@click.argument("bus", metavar="[BUS]", required=False)
@plant_option
@dbc_option
@click.option(
    "--bitrate",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    help="The bit rate in bit/s, if BUS is a CAN adapter.",
)
@click.option(
    "-d", "--device", "devices", multiple=True, metavar="NAME", help="Show only this device. Can be repeated."
)
@click.option(
    "-n",
    "--name",
    "names",
    multiple=True,
    metavar="NAME",
    help="Show only this DBC signal. * stands for any text. Can be repeated.",
)
@click.option(
    "--lines",
    is_flag=True,
    help="Print one line for each telegram. This is the default for redirected output.",
)
@click.option("--json", "as_json", is_flag=True, help="Print each telegram as one line of JSON.")
@click.option(
    "--table", is_flag=True, help="Show a table of values. Redirected output gets it once, at the end."
)
@click.option(
    "--log",
    type=click.Path(path_type=Path),
    help="Save a trace: .blf or .asc for CAN, and .txt for PROFIBUS.",
)
@click.option("--duration", metavar="TIME", help="Stop after this time, such as 30s or 8h.")
@click.option(
    "--stale",
    default="2s",
    show_default=True,
    metavar="TIME",
    help="Mark values that are older than this as stale.",
)
@click.option(
    "--acknowledge", is_flag=True, help="Acknowledge CAN frames. Use this if the bus has only one other node."
)
def command(
    lines: bool, as_json: bool, table: bool, duration: str | None, stale: str, **options: Any
) -> None:
    """Watch a CAN bus or a PROFIBUS line of the plant until Ctrl-C. Nothing is sent.

    You see the values of a device only while another program queries it, or if it sends them by itself. A
    CAN adapter is put into its silent mode, if it has one.

    With --dbc, you need no plant file. BUS may then be an adapter, written as INTERFACE/CHANNEL.

    To try the first example without hardware, run 'fieldbus sim -p examples/plant.toml --write-plant
    simulated.toml' in a second terminal.

    \b
    Examples:
      fieldbus monitor can0 -p simulated.toml --log tonight.blf
      fieldbus monitor pcan/PCAN_USBBUS1 --bitrate 500000 --dbc examples/bms.dbc -n "Pack*"
    """
    from fieldbus_tools.traces.live.monitoring import monitor

    if lines + as_json + table > 1:
        raise click.UsageError("Choose one of --lines, --json and --table.")
    seconds, oldest = None if duration is None else parse_duration(duration), parse_duration(stale)
    show: Show | None = None
    with contextlib.ExitStack() as stack:

        def on_events(events: Events, result: MonitorResult) -> None:
            nonlocal show
            if show is None:
                stack.callback(lambda: remark(str(result)))
                if table or (sys.stdout.isatty() and not lines and not as_json):
                    show = stack.enter_context(_table(result, oldest, plant))
                else:
                    show = _stream(result, _json_lines if as_json else _text_lines)
            show(events)

        options["names"] = [part.strip() for word in options["names"] for part in word.split(",")]
        plant = options.pop("plant_path")
        options |= {"plant": plant, "stop": stack.enter_context(_stop_on_signal())}
        monitor(duration=seconds, on_events=on_events, progress=lambda text, _: remark(text), **options)


@contextlib.contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    """The first signal lets the frames in hand reach the log; a second acts as usual."""
    names = ("SIGINT", "SIGTERM", "SIGBREAK") if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.getsignal(number) for name in names if (number := getattr(signal, name, None))}

    stopping = threading.Event()

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        stopping.set()
        restore()

    for number in before:
        signal.signal(number, stop)
    try:
        yield stopping
    finally:
        restore()


def _described(result: MonitorResult, plant_path: Path) -> dict[str, ObjectList]:
    """The lists of the watched devices that have a description file. A DBC alone needs no plant file."""
    from fieldbus.plant.reader import read_plant
    from fieldbus.plant.values import model_of

    entries: Iterable[PlantDevice] = ()
    with contextlib.suppress(InputError):
        entries = read_plant(plant_path)[0].devices.values()
    watched = [each for each in entries if each.name in result.values and each.description_file]
    return {each.name: model.objects for each in watched if (model := model_of(each))}


@contextlib.contextmanager
def _table(result: MonitorResult, stale: float, plant_path: Path) -> Iterator[Show]:
    from rich.console import Group
    from rich.live import Live

    from fieldbus_tools.cli._live_table import LiveTable

    live_table, drawn = LiveTable(result.values, stale, described=_described(result, plant_path)), 0.0
    with Live(auto_refresh=False) as live:

        def show(events: Iterable[tuple[float, Event]]) -> None:
            nonlocal drawn
            live_table.update(events)
            if time.perf_counter() - drawn > _REDRAW_PERIOD:
                view = Group(
                    live_table.table(str(result)),
                    live_table.signals(live.console.height - len(result.values) - 5),
                )
                live.update(view, refresh=True)
                drawn = time.perf_counter()

        try:
            yield show
        finally:
            live.update(Group(live_table.table(str(result)), live_table.signals(_MOST_AT_THE_END)))


def _stream(result: MonitorResult, lines_of: Callable[[Iterable[tuple[float, Event]]], str]) -> Show:
    reported = 0

    def show(events: Iterable[tuple[float, Event]]) -> None:
        nonlocal reported
        sys.stdout.write(lines_of(events))
        sys.stdout.flush()
        if (lost := result.lost) > reported:
            remark(
                f"warning: {lost - reported:,} frames were lost, because the output or the log is too slow."
            )
            reported = lost

    return show


def _text_lines(events: Iterable[tuple[float, Event]]) -> str:
    return "".join(
        [printable(f"{moment:.6f}  {event.device:<10} {event}") + "\n" for moment, event in events]
    )


_encode = json.JSONEncoder(allow_nan=False, check_circular=False).encode


def _json_lines(events: Iterable[tuple[float, Event]]) -> str:
    lines: list[dict[str, Any]] = []
    for moment, e in events:
        lines.append(
            {"time": moment, "device": e.device, "event": e.kind, "text": e.text, "values": e.values}
        )
        if texts := getattr(e, "texts", None):
            lines[-1]["texts"] = texts
    try:
        array = _encode(lines)
    except ValueError:
        for line in lines:
            line["values"] = {
                name: None if isinstance(value, float) and not math.isfinite(value) else value
                for name, value in line["values"].items()
            }
        array = _encode(lines)
    # One call for all is much faster. No text can hold this separator, since its quotes would be escaped.
    return array[1:-1].replace('}, {"time": ', '}\n{"time": ') + "\n" if lines else ""

"""``fieldbus monitor``."""

from __future__ import annotations

import contextlib
import json
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fieldbus import Plant, load_plant
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus_tools.cli._options import plant_option
from fieldbus_tools.cli._output import printable, remark
from fieldbus_tools.traces.buses import find_bus
from fieldbus_tools.traces.identity import IDENTITY, contradiction
from fieldbus_tools.values import parse_duration

if TYPE_CHECKING:
    from fieldbus_tools.traces.live.watch import Show, Watch

_REDRAW_PERIOD = 0.25


@click.command("monitor")
@click.argument("bus_name", metavar="[BUS]", required=False)
@plant_option
@click.option("-d", "--device", "devices", multiple=True, metavar="NAME", help="Show only this device.")
@click.option("--lines", is_flag=True, help="Print each telegram in words; the default in a pipe.")
@click.option("--json", "as_json", is_flag=True, help="Print each telegram as one line of JSON.")
@click.option("--table", is_flag=True, help="Show the table; in a pipe, print it once at the end.")
@click.option(
    "--log", type=click.Path(path_type=Path), help="Keep all frames: .blf or .asc; .txt on PROFIBUS."
)
@click.option("--duration", metavar="TIME", help="Stop after this time, such as 30s or 8h.")
@click.option("--stale", default="2s", show_default=True, metavar="TIME", help="Mark older values as stale.")
@click.option(
    "--acknowledge", is_flag=True, help="Acknowledge CAN frames. Needed if the bus has only one other node."
)
def command(
    bus_name: str | None,
    plant_path: Path,
    devices: tuple[str, ...],
    lines: bool,
    as_json: bool,
    table: bool,
    log: Path | None,
    duration: str | None,
    stale: str,
    acknowledge: bool,
) -> None:
    """Watch a CAN bus or a PROFIBUS line of the plant, without sending. Ctrl-C ends it.

    A device shows values only while somebody else queries it, or while it sends them by itself.
    A CAN adapter is put into its silent mode, if it has one.

    \b
    Example:
      fieldbus monitor can0 --log tonight.blf
    """
    from fieldbus_tools.traces.live.listeners import open_listener
    from fieldbus_tools.traces.live.watch import Watch

    if lines + as_json + table > 1:
        raise click.UsageError("Choose one of --lines, --json and --table.")
    plant = load_plant(plant_path)
    bus = find_bus(plant, bus_name, "can", "profibus")
    for name in devices:
        if plant.device(name).bus != bus.name:
            raise InputError(f"{name} is not on {bus.name}.", plant.path)
    seconds, oldest = None if duration is None else parse_duration(duration), parse_duration(stale)
    with _as_input_error(log), contextlib.ExitStack() as stack:
        listener = open_listener(
            plant, bus, log, lambda text: remark(f"warning: {text}"), silent=not acknowledge
        )
        watch = Watch(stack.enter_context(contextlib.closing(listener)))
        stack.enter_context(_stopping_gently(watch))
        remark(f"Listening on {bus.name}.")
        stack.callback(lambda: remark(watch.counts()))
        if table or (sys.stdout.isatty() and not lines and not as_json):
            names = devices or [device.name for device in plant.devices_on(bus)]
            show = stack.enter_context(_table(watch, names, oldest))
        else:
            show = _stream(watch, _json_line if as_json else _text_line)
        watch.run(_checking(show, plant, devices), seconds)


def _checking(show: Show, plant: Plant, devices: Collection[str]) -> Show:
    """Passes on the chosen devices' events, and warns once of each that is not what the plant says."""
    warned: set[str] = set()

    def check(events: Iterable[tuple[float, Event]]) -> None:
        chosen = [each for each in events if not devices or each[1].device in devices]
        for _, event in chosen:
            for name in IDENTITY.intersection(event.values) if event.kind == "reply" else ():
                entry = None if event.device in warned else plant.devices.get(event.device)
                if entry and (problem := contradiction(entry, name, event.values[name])):
                    warned.add(event.device)
                    remark(f"warning: {problem}")
        show(chosen)

    return check


@contextlib.contextmanager
def _as_input_error(log: Path | None) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write: {error.strerror or error}.", log) from error


@contextlib.contextmanager
def _stopping_gently(watch: Watch) -> Iterator[None]:
    """The first signal lets the frames in hand reach the log; a second acts as usual."""
    names = ("SIGINT", "SIGTERM", "SIGBREAK") if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.getsignal(number) for name in names if (number := getattr(signal, name, None))}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        watch.stop()
        restore()

    for number in before:
        signal.signal(number, stop)
    try:
        yield
    finally:
        restore()


@contextlib.contextmanager
def _table(watch: Watch, devices: Iterable[str], stale: float) -> Iterator[Show]:
    from rich.live import Live

    from fieldbus_tools.cli._live_table import LiveTable

    live_table, drawn = LiveTable(devices, stale), 0.0
    with Live(auto_refresh=False) as live:

        def show(events: Iterable[tuple[float, Event]]) -> None:
            nonlocal drawn
            live_table.update(events)
            if time.monotonic() - drawn > _REDRAW_PERIOD:
                live.update(live_table.table(watch.counts()), refresh=True)
                drawn = time.monotonic()

        try:
            yield show
        finally:
            live.update(live_table.table(watch.counts()))


def _stream(watch: Watch, line_of: Callable[[float, Event], str]) -> Show:
    told = 0

    def show(events: Iterable[tuple[float, Event]]) -> None:
        nonlocal told
        sys.stdout.write("".join([line_of(*each) for each in events]))
        sys.stdout.flush()
        if (lost := watch.lost) > told:
            remark(f"warning: {lost - told:,} frames were lost, because the output or the log is too slow.")
            told = lost

    return show


def _text_line(moment: float, event: Event) -> str:
    return printable(f"{moment:.6f}  {event.device:<10} {event}") + "\n"


_encode = json.JSONEncoder(allow_nan=False).encode


def _json_line(moment: float, event: Event) -> str:
    line = {"time": moment, "device": event.device, "event": event.kind, "text": event.text}
    try:
        return _encode({**line, "values": event.values}) + "\n"
    except ValueError:
        finite = {
            n: None if isinstance(v, float) and not math.isfinite(v) else v for n, v in event.values.items()
        }
        return _encode({**line, "values": finite}) + "\n"

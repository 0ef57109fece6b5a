"""``fieldbus monitor``."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from fieldbus.events import Event
from fieldbus_tools.cli._options import (
    dbc_option,
    integer_option,
    names_option,
    path_option,
    plant_option,
    repeated_option,
    time_option,
)
from fieldbus_tools.cli._output import json_data, printable, remark
from fieldbus_tools.stopping import event_set_by_signal

if TYPE_CHECKING:
    from fieldbus_tools.traces.live.listeners import MonitorResult
    from fieldbus_tools.traces.live.monitoring import Events, Show


@click.command("monitor")
@click.argument("bus", metavar="[BUS]", required=False)
@plant_option
@dbc_option
@integer_option("--bitrate", 1, 1_000_000, help="The bit rate in bit/s, if BUS is a CAN adapter.")
@repeated_option("-d", "--device", "devices", help="Show only this device.")
@names_option("Show only this DBC signal. * stands for any text.")
@click.option(
    "--lines",
    is_flag=True,
    help="Print one line for each telegram. This is the default for redirected output.",
)
@click.option("--json", "as_json", is_flag=True, help="Print each telegram as one line of JSON.")
@click.option(
    "--table", is_flag=True, help="Show a table of values. Redirected output gets it once, at the end."
)
@path_option("--log", help="Save a trace: .blf or .asc for CAN, and .txt for PROFIBUS.")
@time_option("--duration", help="Stop after this time, such as 30s or 8h.")
@time_option("--stale", default="2s", help="Mark values that are older than this as stale.")
@click.option(
    "--acknowledge", is_flag=True, help="Acknowledge CAN frames. Use this if the bus has only one other node."
)
def command(lines: bool, as_json: bool, table: bool, stale: float, **options: Any) -> None:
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
    show: Show | None = None
    with contextlib.ExitStack() as stack:

        def on_events(events: Events, result: MonitorResult) -> None:
            nonlocal show
            if show is None:
                stack.callback(lambda: remark(str(result)))
                if table or (sys.stdout.isatty() and not lines and not as_json):
                    from fieldbus_tools.cli._live_table import showing_table

                    show = stack.enter_context(showing_table(result, stale, options["plant"]))
                else:
                    show = _stream(result, _json_lines if as_json else _text_lines)
            show(events)

        stop = stack.enter_context(event_set_by_signal())
        monitor(on_events=on_events, progress=lambda text, _: remark(text), stop=stop, **options)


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
        array = _encode(json_data(lines))
    # One call for all is much faster. No text can hold this separator, since its quotes would be escaped.
    return array[1:-1].replace('}, {"time": ', '}\n{"time": ') + "\n" if lines else ""

"""``fieldbus bridge``."""

from __future__ import annotations

import contextlib
import gc
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from fieldbus.errors import InputError
from fieldbus_tools.bridge import Bridge, write_s7_source
from fieldbus_tools.bridge.settings import (
    DEFAULT_HTTP,
    DEFAULT_MIRROR_DB,
    DEFAULT_OPCUA,
    BridgeSettings,
    MirrorBlock,
    security_from_environment,
)
from fieldbus_tools.cli._options import plant_option, repeated_option, time_option
from fieldbus_tools.cli._output import printable, remark
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.report.words import counted
from fieldbus_tools.stopping import orderly_stop

_FILE = click.Path(path_type=Path, dir_okay=False)
_log = logging.getLogger("fieldbus")


class _PlainFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        moment = self.formatTime(record, "%Y-%m-%d %H:%M:%S")
        return f"{moment} {record.levelname.lower()}: {printable(record.message).rstrip()}"


@contextlib.contextmanager
def _plain_log() -> Iterator[None]:
    """A service's log has times, and good news too."""
    handlers, level = _log.handlers, _log.level
    _log.handlers = [logging.StreamHandler()]
    _log.handlers[0].setFormatter(_PlainFormatter())
    _log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _log.handlers = handlers
        _log.setLevel(level)


@click.command("bridge")
@plant_option
@click.option("--opcua", metavar="URL", help="Serve OPC UA at opc.tcp://HOST:PORT.")
@click.option("--mqtt", metavar="URL", help="Publish to the broker at mqtt://HOST:PORT or mqtts://HOST:PORT.")
@click.option(
    "--modbus",
    metavar="URL",
    help="Serve Modbus TCP at tcp://HOST:PORT. Its options are ?commands=on and word_order=low_first.",
)
@click.option(
    "--s7",
    metavar="URL",
    help=f"Copy the values into a PLC's data block at s7://HOST?db={DEFAULT_MIRROR_DB}.",
)
@click.option("--http", metavar="[HOST:]PORT", help="Serve the HTTP pages /metrics and /health on this port.")
@repeated_option("--bus", "buses", help="Serve only this bus.")
@click.option(
    "--name",
    default="",
    help="The name of this bridge on the MQTT broker.  [default: derived from the plant]",
)
@click.option("--prefix", default="fieldbus", show_default=True, help="The first part of each MQTT topic.")
@click.option("--read-only", is_flag=True, help="Reject all commands, even if the plant file allows them.")
@click.option(
    "--audit", type=_FILE, help="The file in which each command is logged.  [default: PLANT.audit.jsonl]"
)
@time_option("--max-age", default="5s", help="Reject commands that are older than this.")
@click.option(
    "--opcua-cert", type=_FILE, help="The certificate of the OPC UA server. Clients must then use encryption."
)
@click.option("--opcua-key", type=_FILE, help="The private key for --opcua-cert.")
@click.option(
    "--mqtt-ca",
    type=_FILE,
    help="The CA certificate that signed the broker's certificate.  [default: the system's CAs]",
)
@click.option("--mqtt-cert", type=_FILE, help="The bridge's client certificate for the MQTT broker.")
@click.option("--mqtt-key", type=_FILE, help="The private key for --mqtt-cert.")
@click.option(
    "--s7-source", type=_FILE, help="Only write the source of the data block for --s7, as .awl or .db."
)
@click.option("--s7-ages", is_flag=True, help="With --s7-source: add the age of each value to the block.")
@orderly_stop()
def command(plant: Path, s7_source: Path | None, s7_ages: bool, **options: Any) -> None:
    """Serve a plant over OPC UA, MQTT, Modbus TCP, an S7 data block and HTTP, until Ctrl-C.

    If you choose none of these, the bridge serves OPC UA on port 4840 and HTTP on port 9840, for this
    computer only. When it is ready, it prints the URL of each service. A device accepts commands only if
    the plant file sets 'writable' for it.

    User names and passwords come from the environment variables FIELDBUS_OPCUA_USER,
    FIELDBUS_OPCUA_PASSWORD and FIELDBUS_OPCUA_KEY_PASSWORD. For MQTT, write MQTT in place of OPCUA.

    \b
    Examples:
      fieldbus bridge
      fieldbus bridge --mqtt mqtt://127.0.0.1:1883 --opcua opc.tcp://127.0.0.1:4840
      fieldbus bridge --s7-source mirror.awl
    """
    if s7_source:
        db = DEFAULT_MIRROR_DB if options["s7"] is None else MirrorBlock.parse(options["s7"]).endpoint.db
        size = write_s7_source(plant, s7_source, db=db, buses=options["buses"], ages=s7_ages)
        remark(
            f"Wrote {s7_source}: {size} bytes in the PLC. Switch off 'Optimized block access' for this data "
            "block."
        )
        return
    if s7_ages:
        raise InputError(
            "--s7-ages needs --s7-source. A running bridge detects whether its data block holds the ages."
        )
    if all(options[service] is None for service in ("opcua", "mqtt", "modbus", "s7", "http")):
        options |= {"opcua": DEFAULT_OPCUA, "http": DEFAULT_HTTP}
    for service in ("opcua", "mqtt"):
        files = (options.pop(f"{service}_{kind}", None) for kind in ("cert", "key", "ca"))
        options[f"{service}_security"] = security_from_environment(service.upper(), *files)
    with _plain_log():
        _serve(Bridge(plant, BridgeSettings(**options)))


def _serve(bridge: Bridge) -> None:
    with contextlib.suppress(KeyboardInterrupt), bridge:
        note_switching_on(bool(bridge.commands.writable))
        gc.freeze()  # a full collection over OPC UA's address space would hold every value up
        click.echo("\n".join(bridge.urls.values()))
        writable = ", ".join(sorted(bridge.commands.writable)) or "none"
        devices = counted(len(bridge.live), "device")
        _log.info("Bridge %s serves %s. Writable: %s.", bridge.name, devices, writable)
        while True:
            time.sleep(0.2)

"""``fieldbus bridge``."""

from __future__ import annotations

import contextlib
import gc
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import click

from fieldbus import load_plant
from fieldbus.errors import InputError, NoAnswerError
from fieldbus.files import read_text, write_text
from fieldbus_tools.bridge import s7_codec
from fieldbus_tools.bridge.service import Bridge, served_devices
from fieldbus_tools.bridge.settings import (
    DEFAULT_HTTP,
    DEFAULT_MIRROR_DB,
    DEFAULT_OPCUA,
    Place,
    Plc,
    Security,
    Settings,
)
from fieldbus_tools.cli._options import plant_option
from fieldbus_tools.cli._output import printable, remark
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.values import parse_duration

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
@click.option("--s7", metavar="URL", help=f"Mirror into the data block at s7://HOST?db={DEFAULT_MIRROR_DB}.")
@click.option("--http", metavar="[HOST:]PORT", help="Serve /metrics and /health.")
@click.option("--bus", "buses", multiple=True, metavar="NAME", help="Serve only this bus. May be repeated.")
@click.option("--name", default="", help="This bridge's name on the broker.  [default: made from the plant]")
@click.option("--prefix", default="fieldbus", show_default=True, help="What each topic starts with.")
@click.option("--read-only", is_flag=True, help="Take no commands, whatever the plant file allows.")
@click.option("--audit", type=_FILE, help="The audit log.  [default: PLANT.audit.jsonl]")
@click.option("--max-age", default="5s", show_default=True, metavar="TIME", help="Refuse older commands.")
@click.option("--opcua-cert", type=_FILE, help="The server's certificate. Clients must then encrypt.")
@click.option("--opcua-key", type=_FILE, help="Its private key.")
@click.option(
    "--mqtt-ca", type=_FILE, help="Who signed the broker's certificate.  [default: the system's list]"
)
@click.option("--mqtt-cert", type=_FILE, help="The bridge's client certificate.")
@click.option("--mqtt-key", type=_FILE, help="Its private key.")
@click.option("--s7-source", type=_FILE, help="Write the mirror's data block as .awl or .db, and stop.")
@click.option("--s7-ages", is_flag=True, help="With --s7-source: add the age of each value to the block.")
@orderly_stop()
def command(
    plant_path: Path,
    opcua: str | None,
    mqtt: str | None,
    s7: str | None,
    http: str | None,
    buses: tuple[str, ...],
    name: str,
    prefix: str,
    read_only: bool,
    audit: Path | None,
    max_age: str,
    s7_source: Path | None,
    s7_ages: bool,
    **files: Path | None,
) -> None:
    """Serve a plant over OPC UA, MQTT, an S7 data block and HTTP, until Ctrl-C.

    With none of them named, it serves OPC UA on port 4840 and HTTP on 9840, both on loopback.
    Once it is ready, stdout has the URL of each. Only devices with writable = true take commands.

    Secrets come from the environment: FIELDBUS_OPCUA_USER, FIELDBUS_OPCUA_PASSWORD and
    FIELDBUS_OPCUA_KEY_PASSWORD, and the same three with MQTT.

    \b
    Example:
      fieldbus bridge --mqtt mqtt://127.0.0.1:1883 --opcua opc.tcp://127.0.0.1:4840
      fieldbus bridge --s7-source mirror.awl
    """
    plant, plc = load_plant(plant_path), Plc.parse(s7) if s7 is not None else None
    if s7_source:
        layout = s7_codec.Layout(served_devices(plant, buses), s7_ages)
        _check_indices(s7_source, layout)
        db = plc.endpoint.db if plc else DEFAULT_MIRROR_DB
        write_text(s7_source, s7_codec.source(layout, db, s7_source.suffix))
        remark(f"Wrote {s7_source}: {layout.size} bytes in the PLC. Its block must not be optimised.")
        return
    if s7_ages:
        raise InputError(
            "--s7-ages goes with --s7-source. A running bridge sees by itself whether its block has ages."
        )
    if (opcua, mqtt, s7, http) == (None,) * 4:
        opcua, http = DEFAULT_OPCUA, DEFAULT_HTTP
    settings = Settings(
        opcua=None if opcua is None else Place.parse(opcua, "--opcua", "opc.tcp"),
        opcua_security=Security.gather("OPCUA", files["opcua_cert"], files["opcua_key"]),
        mqtt=None if mqtt is None else Place.parse(mqtt, "--mqtt", "mqtt", "mqtts"),
        mqtt_security=Security.gather("MQTT", files["mqtt_cert"], files["mqtt_key"], files["mqtt_ca"]),
        prefix=prefix.rstrip("/"),
        plc=plc,
        http=None if http is None else Place.parse(http, "--http", "http"),
        name=name,
        buses=buses,
        read_only=read_only,
        audit=audit,
        max_age=parse_duration(max_age),
    )
    with _plain_log():
        bridge = Bridge(plant, settings)
        _serve(bridge)
    if left_on := bridge.commands.left_on:
        raise NoAnswerError(
            f"{', '.join(left_on)} could not be switched off, and THE OUTPUT MAY STILL BE ON."
        )


def _check_indices(path: Path, layout: s7_codec.Layout) -> None:
    if path.is_file() and (moved := s7_codec.moved_index(read_text(path), layout)):
        number, old, new = moved
        raise InputError(
            f"index {number} stands for {old} in this source, and would now stand for {new}. A PLC program that "
            f"uses command[{number}] would command the wrong device. Adapt the program's indices to the order "
            "of the plant file, then delete this file and run the command again.",
            path,
        )


def _serve(bridge: Bridge) -> None:
    with contextlib.suppress(KeyboardInterrupt), bridge:
        note_switching_on(bool(bridge.commands.writable))
        gc.freeze()  # a full collection over OPC UA's address space would hold every value up
        click.echo("\n".join(bridge.urls.values()))
        writable = ", ".join(sorted(bridge.commands.writable)) or "none"
        _log.info("Bridge %s serves %d devices. Writable: %s.", bridge.name, len(bridge.live), writable)
        while True:
            time.sleep(0.2)

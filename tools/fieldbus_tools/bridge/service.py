"""The bridge as a whole: a live plant, its commands and its protocols."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import socket
import zlib
from collections.abc import Sequence
from typing import Self

from fieldbus import Plant
from fieldbus.errors import InputError, did_you_mean, import_extra
from fieldbus_tools.bridge.audit import AuditLog
from fieldbus_tools.bridge.commands import Commands
from fieldbus_tools.bridge.face import Face, escaped
from fieldbus_tools.bridge.metrics import HttpFace
from fieldbus_tools.bridge.s7 import S7Face
from fieldbus_tools.bridge.settings import Settings
from fieldbus_tools.live import Live

_log = logging.getLogger("fieldbus")


def served_devices(plant: Plant, buses: Sequence[str]) -> list[str]:
    """The devices that can be reached: those of these buses, or else all."""
    for bus in buses:
        if bus not in plant.buses:
            raise InputError(f"there is no bus {bus!r}.{did_you_mean(bus, plant.buses)}", plant.path)
    names = [
        name for name, entry in plant.devices.items() if entry.scheme and (not buses or entry.bus in buses)
    ]
    if not names:
        raise InputError("there is no device to serve. Give one a bus and an address, or a url.", plant.path)
    return names


def _default_name(plant: Plant, settings: Settings, names: Sequence[str]) -> str:
    """The same at each start, and another for any other bridge."""
    mark = zlib.crc32(repr((socket.gethostname(), settings.prefix, sorted(names))).encode())
    return f"{escaped('-'.join(settings.buses) or plant.path.stem, '')[:100]}-{mark:08x}"


class Bridge:
    """Making one checks all settings, and touches no network. It serves inside a ``with``."""

    def __init__(self, plant: Plant, settings: Settings):
        names = served_devices(plant, settings.buses)
        writable = [name for name in names if plant.devices[name].writable and not settings.read_only]
        settings = dataclasses.replace(settings, name=settings.name or _default_name(plant, settings, names))
        settings.check(writable)
        for name in names:
            if plant.devices[name].watchdog and not plant.devices[name].writable:
                _log.warning("%s has a watchdog, but is not writable, so there is no client to watch.", name)
        self.name = settings.name
        self.live = Live(plant, names)
        audit = settings.audit or (plant.path.with_suffix(".audit.jsonl") if writable else None)
        self.commands = Commands(self.live, writable, AuditLog(audit) if audit else None)
        self.faces = _faces(settings, self.commands)
        #: Where each protocol is, once it has started.
        self.urls: dict[str, str] = {}
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.callback(self.commands.close_audit_log)
            stack.callback(self.live.close)
            for name, face in self.faces.items():
                stack.callback(face.close)
                self.urls[name] = face.start()
            stack.callback(self.commands.close)
            self.live.start()
            self.commands.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()


def _faces(settings: Settings, commands: Commands) -> dict[str, Face]:
    """Those that listen come first: if a port is taken, no broker or PLC has heard of us."""
    faces: dict[str, Face] = {}
    if settings.http:
        faces["http"] = HttpFace(settings.http, commands, faces)
    if settings.opcua:
        import_extra("asyncua", "bridge")
        from fieldbus_tools.bridge.opcua import OpcUaFace

        faces["opcua"] = OpcUaFace(settings.opcua, settings, commands)
    if settings.mqtt:
        import_extra("paho.mqtt.client", "bridge")
        from fieldbus_tools.bridge.mqtt import MqttFace

        faces["mqtt"] = MqttFace(settings.mqtt, settings, commands)
    if settings.plc:
        faces["s7"] = S7Face(settings.plc, settings, commands)
    return faces

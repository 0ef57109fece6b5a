"""The bridge as a whole: a live plant, its commands and its protocols."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import socket
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from fieldbus import Plant, load_plant
from fieldbus.errors import InputError, did_you_mean, import_extra
from fieldbus.files import StrPath, is_file, read_text, write_text
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.values import check_value_names, is_described
from fieldbus_tools import modbus_map
from fieldbus_tools.bridge import s7_codec
from fieldbus_tools.bridge.adapter import ProtocolAdapter, escaped
from fieldbus_tools.bridge.audit import AuditLog
from fieldbus_tools.bridge.commands import Commands
from fieldbus_tools.bridge.metrics import HttpAdapter
from fieldbus_tools.bridge.s7 import S7Adapter
from fieldbus_tools.bridge.settings import (
    DEFAULT_MIRROR_DB,
    BridgeSettings,
    MirrorBlock,
    ModbusServer,
    address_of,
    check_settings,
)
from fieldbus_tools.live import LivePlant, State

_log = logging.getLogger("fieldbus")


def _served_devices(plant: Plant, buses: Sequence[str]) -> list[str]:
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


def _takes_commands(entry: PlantDevice) -> bool:
    return bool(entry.writable_names) if is_described(entry) else entry.writable


def _default_name(plant: Plant, settings: BridgeSettings, names: Sequence[str]) -> str:
    """The same at each start, and another for any other bridge."""
    mark = zlib.crc32(repr((socket.gethostname(), settings.prefix, sorted(names))).encode())
    return f"{escaped('-'.join(settings.buses) or plant.path.stem, '')[:100]}-{mark:08x}"


class Bridge:
    """Serves a plant over OPC UA, MQTT, Modbus TCP, an S7 data block and HTTP, for as long as its ``with`` block lasts.

    Making one checks all settings, and touches no network. Entering it waits for no device, broker or PLC, and
    raises ``InputError`` if a port is taken. Leaving it calls ``close``. Only devices with ``writable`` take
    commands, and one with a description file only for the names that it lists. Events go to the logger ``fieldbus``.

    Args:
        plant: A ``Plant``, or the path of its file.
        settings: The protocols, and who may use them.

    Attributes:
        name: Its name on the broker.
        urls: Where each protocol is, once it has started. The keys are ``opcua``, ``mqtt``, ``modbus``, ``s7``
            and ``http``.

    Raises:
        InputError: The plant or a setting is wrong, or strangers could command a device.
    """

    def __init__(self, plant: Plant | StrPath, settings: BridgeSettings):
        plant = plant if isinstance(plant, Plant) else load_plant(plant)
        names = _served_devices(plant, settings.buses)
        writable = [name for name in names if _takes_commands(plant.devices[name]) and not settings.read_only]
        settings = dataclasses.replace(settings, prefix=settings.prefix.rstrip("/"))
        self.name = settings.name or _default_name(plant, settings, names)
        settings = dataclasses.replace(settings, name=self.name)
        check_settings(settings, writable)
        for name in names:
            if plant.devices[name].watchdog and not plant.devices[name].writable:
                _log.warning("%s has a watchdog, but is not writable, so there is no client to watch.", name)
        for finding in check_value_names(plant):
            _log.warning("%s:%d: %s", finding.path, finding.line, finding.message)
        self.live = LivePlant(plant, names)
        audit = settings.audit or (plant.path.with_suffix(".audit.jsonl") if writable else None)
        self.commands = Commands(self.live, writable, AuditLog(Path(audit)) if audit else None)
        self.adapters = _adapters(settings, self.commands)
        self.urls: dict[str, str] = {}
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.callback(self.commands.close_audit_log)
            stack.callback(self.live.close)
            for name, adapter in self.adapters.items():
                stack.callback(adapter.close)
                self.urls[name] = adapter.start()
            stack.callback(self.commands.close)
            self.live.start()
            self.commands.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def states(self) -> dict[str, State]:
        """Return each device's last values, by its name. This asks no device."""
        return {name: device.state for name, device in self.live.items()}

    def close(self) -> None:
        """Stop serving, and switch off the devices whose watchdog is running. All others stay as they are.

        Raises:
            NoAnswerError: An output could not be switched off within 25 s, and may still be on.
        """
        self._stack.close()


def write_s7_source(
    plant: Plant | StrPath,
    path: StrPath,
    *,
    db: int = DEFAULT_MIRROR_DB,
    buses: Sequence[str] = (),
    ages: bool = False,
) -> int:
    """Write the source of the data block that a bridge mirrors a plant into.

    Args:
        plant: A ``Plant``, or the path of its file.
        path: A name that ends in ``.awl`` for STEP 7 classic, or in ``.db`` for TIA Portal.
        db: The block's number.
        buses: Only the devices of these buses, as in the bridge's settings.
        ages: Add the age of each value to the block.

    Returns:
        The block's size in bytes.

    Raises:
        InputError: The plant or the name is wrong, or an index in the existing file would change its device.
    """
    plant, path = plant if isinstance(plant, Plant) else load_plant(plant), Path(path)
    layout = s7_codec.Layout(_served_devices(plant, buses), ages)
    if is_file(path) and (moved := s7_codec.moved_index(read_text(path), layout)):
        number, old, new = moved
        raise InputError(
            f"index {number} stands for {old} in this source, and would now stand for {new}. A PLC program that "
            f"uses command[{number}] would command the wrong device. Adapt the program's indices to the order "
            "of the plant file, then delete this file and run the command again.",
            path,
        )
    write_text(path, s7_codec.source(layout, db, path.suffix))
    return layout.size


def _modbus_adapter(server: ModbusServer, settings: BridgeSettings, commands: Commands) -> ProtocolAdapter:
    import_extra("pymodbus", "bridge")
    from fieldbus_tools.bridge.modbus import ModbusAdapter

    blocks = modbus_map.blocks_of(device.entry for device in commands.live.values())
    if conflict := next(iter(modbus_map.conflicts(blocks).values()), None):
        raise InputError(conflict.message, conflict.path, conflict.line)
    return ModbusAdapter(server, blocks, settings, commands)


def _adapters(settings: BridgeSettings, commands: Commands) -> dict[str, ProtocolAdapter]:
    """Those that listen come first: if a port is taken, no broker or PLC has heard of us."""
    adapters: dict[str, ProtocolAdapter] = {}
    if address := address_of(settings, "http"):
        adapters["http"] = HttpAdapter(address, commands, adapters)
    if address := address_of(settings, "opcua"):
        import_extra("asyncua", "bridge")
        from fieldbus_tools.bridge.opcua import OpcUaAdapter

        adapters["opcua"] = OpcUaAdapter(address, settings, commands)
    if settings.modbus is not None:
        adapters["modbus"] = _modbus_adapter(ModbusServer.parse(str(settings.modbus)), settings, commands)
    if address := address_of(settings, "mqtt"):
        import_extra("paho.mqtt.client", "bridge")
        from fieldbus_tools.bridge.mqtt import MqttAdapter

        adapters["mqtt"] = MqttAdapter(address, settings, commands)
    if settings.s7 is not None:
        adapters["s7"] = S7Adapter(MirrorBlock.parse(settings.s7), settings, commands)
    return adapters

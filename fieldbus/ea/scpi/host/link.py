"""``scpi+visa``: an EA device behind its GPIB or Ethernet card. It never sends ``*RST``."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

from fieldbus.ea.codes import ALARM_BUFFER_ENTRIES, encode_alarms
from fieldbus.ea.link import STATE
from fieldbus.ea.messages import ALARM_BUFFER
from fieldbus.ea.scpi import commands, replies
from fieldbus.ea.scpi.commands import GPIB_CARD, header
from fieldbus.ea.scpi.host.dialogue import Dialogue
from fieldbus.ea.scpi.host.port import open_port
from fieldbus.ea.scpi.replies import Shape
from fieldbus.ea.serial.codec import MAX_NODE
from fieldbus.errors import DeviceError, InputError, NotSupportedError
from fieldbus.links.address import Address
from fieldbus.links.connection import Connection
from fieldbus.links.link import ByteLink, Link
from fieldbus.links.reporting import log
from fieldbus.objects.alarm import Alarm
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject

_READ_ONLY = ("identity", "measure")
_DISPLAY_DIGITS = 4
_DEVICE_CLASS = 19


class ScpiLink(ByteLink):
    """The manual's commands where there is one for a value, and on the IF-E1 its tunnel for all others."""

    default_timeout = 1.0
    default_gap = commands.GAP

    def __init__(self, address: Address):
        address.only("adapter", "backend", "card", "node")
        super().__init__(address)
        self._card = commands.card_of(address)
        self.title = f"the {self._card}"
        self._node = address.integer("node", 1, MAX_NODE, 1)
        # What is between length and object number in the tunnel: the node or nothing. None is no tunnel.
        self._tunnel: tuple[int, ...] | None = None
        self._has_probed = self._card == GPIB_CARD
        self._alarms: list[Alarm] = []
        self._port = open_port(address)
        self._dialogue = Dialogue(self, self._port, self._keep_alarm)
        self.writes_active_level = self.forgets_alarms = True

    @property
    def tcp_connection(self) -> Connection | None:
        return self._port.connection

    @property
    def station_address(self) -> object:
        return self.address.target.upper()

    @property
    def generation(self) -> int:
        return self._port.generation

    def close(self) -> None:
        self._port.close()

    def reopen(self) -> None:
        self._port.reopen()

    @property
    def _commands(self) -> Mapping[str, str]:
        kind = self.objects.kind if self.objects else "supply"
        return commands.field_commands(kind, tunnel=self._tunnel is not None)

    def can_read(self, item: DeviceObject, field: Field) -> bool:
        return self._tunnel is not None or field.name in self._commands or item.number == ALARM_BUFFER

    def can_write(self, item: DeviceObject, field: Field) -> bool:
        return self._tunnel is not None or self._commands.get(field.name, "identity") not in _READ_ONLY

    def resolution(self, field: Field) -> float:
        if field.type != "percent" or not field.maximum or field.name not in self._commands:
            return 0.0
        return field.factor + 10.0 ** (math.floor(math.log10(field.maximum)) + 1 - _DISPLAY_DIGITS)

    def read(self, item: DeviceObject, names: Collection[str]) -> dict[str, Value]:
        command, *others = {self._commands.get(name) for name in names} or {None}
        if self._tunnel is not None and (others or command is None):
            return super().read(item, names)
        if item.number == ALARM_BUFFER:
            self._dialogue.take_errors()
            return item.decode(self._take_alarms())
        values: dict[str, Value] = {}
        for name in names:
            if name not in values:
                values.update(self._query(item, name))
        return {name: values[name] for name in names}

    def _query(self, item: DeviceObject, name: str) -> Mapping[str, Value]:
        command, ask = self._commands[name], self._dialogue.query
        text = f"{header(command)}?"
        if command == "identity":
            identity = ask(text, replies.parse_identity, Shape.IDENTITY)
            self._find_tunnel()
            return identity
        if command == "owner":
            return {name: ask(text, replies.parse_owner, Shape.OWNER) == "remote"}
        if command == "measure":
            actual = ask(text, lambda reply: replies.parse_quantities(reply, "V", "A", "W"))
            return dict(zip(("voltage", "current", "power"), actual, strict=True))
        if name == "output":
            return {name: ask(text, replies.parse_state)}
        unit = next(field.unit for field in item.fields if name in (field.name, field.also))
        optional = name == "power_set"  # a model with no power adjustment lacks it
        return {name: ask(text, lambda reply: replies.parse_quantities(reply, unit), optional=optional)[0]}

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        if any(self._commands.get(name, "identity") in _READ_ONLY for name in values):
            super().write(item, values)
            return
        for field in item.fields:
            if (value := values.get(field.name)) is None:
                continue
            command = "lock" if field.name == "remote" else self._commands[field.name]
            if field.type == "time":
                value = field.quantise(value)
            parameter = int(value) if field.type == "bool" else replies.decimal(float(value))
            undo = f"{header(command)} 0" if field.name == "output" and value else None
            self._dialogue.command(
                f"{header(command)} {parameter}", urgent=values == {"output": False}, undo=undo
            )

    def _find_tunnel(self) -> None:
        """The manual gives the tunnel two forms. Try them once, with a request that changes nothing."""
        if self._has_probed:
            return
        for form in ((), (self._node,)):
            try:
                self._request(form, STATE, 2)
            except DeviceError:
                continue
            self._tunnel = form
            self.writes_active_level = self.forgets_alarms = False
            break
        else:
            self.title = f"the {self._card}, whose SYST:DATA tunnel does not answer,"
        self._has_probed = True

    def _request(self, form: tuple[int, ...], number: int, length: int) -> bytes:
        numbers = ",".join(map(str, (length, *form, number)))
        # The manual's examples have no question mark here.
        text = f"{header('data_request')} {numbers}"
        return self._dialogue.query(text, replies.parse_bytes, optional=number == _DEVICE_CLASS)

    def _tunnel_for(self, number: int, subindex: int | None) -> tuple[int, ...]:
        if self._tunnel is None:
            raise NotSupportedError(f"{self.address.label}: {self.title} has no raw access to objects.")
        if subindex is not None or not 0 <= number <= 254:
            raise InputError("an EA object has a number from 0 to 254, and no sub-index.")
        return self._tunnel

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        form = self._tunnel_for(number, subindex)
        item = self.objects.at(number) if self.objects else None
        if item is None:
            raise NotSupportedError(
                f"{self.address.label}: the tunnel needs a length, and the list has no object {number}."
            )
        return self._request(form, number, item.length)

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        form, undo = self._tunnel_for(number, subindex), self._undo_of(number, data)

        def text(data: bytes) -> str:
            return f"{header('data_set')} {','.join(map(str, (len(data), *form, number, *data)))}"

        self._dialogue.command(
            text(data), urgent=self._switches_off(number, data), undo=text(undo) if undo else None
        )

    def _keep_alarm(self, alarm: Alarm) -> None:
        if self._tunnel is None:  # with a tunnel, the device's own buffer has it
            self._alarms.insert(0, alarm)
            log.warning("%s reports %s.", self.address.label, alarm)

    def _take_alarms(self) -> bytes:
        newest, self._alarms = self._alarms[:ALARM_BUFFER_ENTRIES], self._alarms[ALARM_BUFFER_ENTRIES:]
        return encode_alarms(newest)

    def take_unclaimed(self) -> list[bytes]:
        buffers: list[bytes] = []
        while self._alarms:
            buffers.insert(0, self._take_alarms())
        return buffers


def open_link(address: Address) -> Link:
    """Open ``scpi+visa://RESOURCE``."""
    return ScpiLink(address)

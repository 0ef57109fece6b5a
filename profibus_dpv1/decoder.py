"""Follows the traffic of a line, and tells what each telegram means, in SI units."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import gsd
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model, find_model
from fieldbus.objects.field import Value
from fieldbus.objects.model import ObjectList
from fieldbus.plant.decoders import GuessedAddress, LineDecoder, reported_ratings
from fieldbus.plant.model import Bus, PlantFile
from profibus_dpv1.diagnosis_text import explain_diagnosis, fault_text
from profibus_dpv1.dp import acyclic, fdl
from profibus_dpv1.dp.diagnosis import Diagnosis, Status
from profibus_dpv1.dp.fdl import Ack, Frame, Noise, Reply, Request, Telegram, Token
from profibus_dpv1.dp.services import GlobalControl, Sap
from profibus_dpv1.generic.importer import INPUTS, OUTPUTS, SlaveModel, slave_model
from profibus_dpv1.ifpb1.image import IfPb1
from profibus_dpv1.ifpb1.layout import IDENT, RECORD_SLOT, Layout

# Its objects have only fields that the other series with the card have too.
UNKNOWN_SERIES = "PS 8000"
_SAP_NAMES = {sap.value: sap.name for sap in Sap}
_FAULTS = Status.CFG_FAULT | Status.PRM_FAULT | Status.EXT_DIAG | Status.NOT_SUPPORTED
_RECORD_KINDS = {
    (acyclic.READ, True): "query",
    (acyclic.READ, False): "reply",
    (acyclic.WRITE, True): "write",
    (acyclic.WRITE, False): "ack",
}
_REFUSALS = {
    Reply.USER_ERROR: "user error",
    Reply.NO_RESOURCES: "no resources",
    Reply.SAP_NOT_ACTIVE: "the service is not active",
}


@dataclass(frozen=True, slots=True)
class DpEvent(Event):
    """One telegram. ``station`` is the slave that it concerns, and ``values`` are the device's own.

    ``kind`` is query, reply, write or error for records, and else one of exchange, diagnosis, parameters,
    configuration, control, status, poll, ack, retry, token, noise and other. ``is_fault`` marks noise,
    refusals and reported faults.
    """

    details: tuple[str, ...] = ()
    is_fault: bool = False
    station: int | None = None
    master: int | None = None
    is_request: bool = False
    objects: ObjectList | None = field(default=None, repr=False)

    @property
    def headline(self) -> str:
        """Who sent what to whom, without the values."""
        ends = (self.master, self.station) if self.is_request else (self.station, self.master)
        return ("" if self.station is None else f"{ends[0]} -> {ends[1]}: ") + self.text

    def shown(self, objects: ObjectList | None = None) -> dict[str, str]:
        return Event.shown(self, objects or self.objects)

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value}" for name, value in self.shown().items())
        return f"{self.headline}: {values}" if values else self.headline


_event = functools.partial(DpEvent, "")


@dataclass
class _Station:
    card: IfPb1 | None
    slave: SlaveModel | None = None
    #: Whether the traffic shows another ident number or other modules than ``slave`` has.
    wrong_ident: bool = False
    wrong_modules: bool = False
    is_foreign: bool = False
    is_configured: bool = False
    alarm_active: bool | None = None
    last_request: Frame | None = None


class Decoder(LineDecoder):
    """Turns the bytes of both directions, in the line's order, into events. Bad bytes give events too.

    ``devices`` gives the model at an address, and ``default`` that of all others. From the traffic it learns
    each card's module order and ratings, and which stations are no IF-PB1. ``files`` give the texts for
    the diagnoses of slaves with their ident. ``slaves`` gives the model of another vendor's slave at an address.
    """

    name, bus_type, parity = "PROFIBUS", "profibus", "E"
    pairs_by_object = False  # only the reply to a DP-V1 request names the object

    def __init__(
        self,
        devices: Mapping[int, Model | IfPb1] | None = None,
        default: Model | IfPb1 | None = None,
        files: Iterable[gsd.Gsd] = (),
        names: Mapping[int, str] | None = None,
        slaves: Mapping[int, SlaveModel] | None = None,
    ):
        self._stations = {address: _Station(_card(each)) for address, each in (devices or {}).items()}
        self._default = None if default is None else _card(default)
        self._files = {file.ident: file for file in files}
        for address, model in (slaves or {}).items():
            self._stations[address], self._files[model.file.ident] = _Station(None, model), model.file
        self._names = names or {}
        self._framer = fdl.Framer()
        self._request: Frame | None = None

    @classmethod
    def for_bus(cls, plant: PlantFile, bus: Bus) -> Self:
        """A decoder that knows the devices of a plant's PROFIBUS line by name."""
        devices = {each.address: each for each in plant.devices_on(bus) if each.address is not None}
        return cls(
            {address: IfPb1.for_device(plant, each) for address, each in devices.items() if not each.gsd},
            slaves={address: slave_model(each) for address, each in devices.items() if each.gsd},
            names={address: each.name for address, each in devices.items()},
        )

    @classmethod
    def for_line(
        cls, plant: PlantFile | None, bus: Bus | None, model: Model | None, devices: Collection[str] = ()
    ) -> Self:
        return cls.for_bus(plant, bus) if plant and bus else cls(default=model)

    @classmethod
    def fitting_bytes(cls, data: bytes) -> int:
        return sum(len(raw) for telegram, raw in fdl.split(data) if isinstance(telegram, Frame | Token))

    @classmethod
    def guess(cls, device: str, events: Collection[str], names: Collection[str]) -> GuessedAddress:
        kind, _, number = device.partition(" ")
        return (f"dp{number}", {"address": int(number)}) if kind == "station" and names else None

    def models(self) -> dict[str, Model]:
        """The model that scales each station's values so far, by the name that its events carry."""
        models = {
            address: each.card.model if each.card else each.slave for address, each in self._stations.items()
        }
        return {self._name(address): model for address, model in models.items() if model}

    def _name(self, address: int) -> str:
        return self._names.get(address, "all" if address == fdl.BROADCAST else f"station {address}")

    def feed(self, data: bytes) -> list[DpEvent]:
        """The telegrams that these bytes complete."""
        return [self.decode(*each) for each in self._framer.feed(data)]

    def flush(self) -> list[DpEvent]:
        """Mark a pause on the line, or the end. A frame that has begun comes out as noise."""
        return [self.decode(*each) for each in self._framer.flush()]

    def decode(self, telegram: Telegram, raw: bytes) -> DpEvent:
        """One telegram that is already framed."""
        request, self._request = self._request, None
        if isinstance(telegram, Noise):
            return _event("noise", telegram.reason, is_fault=True, raw=raw)
        if isinstance(telegram, Token):
            return _event("token", f"token from master {telegram.source} to {telegram.destination}", raw=raw)
        if isinstance(telegram, Ack):
            if request is None:
                return _event("ack", "acknowledged", raw=raw)
            is_poll = request.dsap == Sap.Acyclic and not request.data
            event = _event("ack", "no result yet" if is_poll else "acknowledged", raw=raw)
            return self._between(event, request.source, request.destination)
        master, address = telegram.source, telegram.destination
        if not telegram.is_request:
            master, address = address, master
        station = self._stations.setdefault(address, _Station(self._default))
        is_retry = telegram.control & fdl.FCV and telegram == station.last_request
        if telegram.is_request:
            self._request = station.last_request = telegram
        try:
            event = _event("retry", "the last request again") if is_retry else self._frame(telegram, station)
        except InputError as error:
            event = _event("other", f"malformed: {error}", is_fault=True)
        return self._between(replace(event, is_request=telegram.is_request, raw=raw), master, address)

    def _between(self, event: DpEvent, master: int, address: int) -> DpEvent:
        return replace(event, device=self._name(address), master=master, station=address)

    def _frame(self, frame: Frame, station: _Station) -> DpEvent:
        if frame.is_request and frame.function in (Request.FDL_STATUS, Request.IDENT):
            return _event("status", "FDL status?" if frame.function == Request.FDL_STATUS else "FDL ident?")
        if not frame.is_request and frame.function in _REFUSALS:
            return _event("error", f"refused: {_REFUSALS[Reply(frame.function)]}", is_fault=True)
        if not frame.is_request and not frame.data:
            status = f"FDL status: {frame.station_type}"
            return _event("status", status) if frame.function == Reply.OK else _event("ack", "no data")
        sap = frame.dsap if frame.is_request else frame.ssap
        if sap is None or (sap in (Sap.Rd_Inp, Sap.Rd_Outp) and not frame.is_request):
            return _image(frame, sap, station)
        if sap == Sap.Acyclic and not frame.data:
            return _event("poll", "DP-V1 poll")
        if sap == Sap.Acyclic:
            return self._record(frame.data, frame.is_request, station)
        if sap == Sap.Slave_Diag and frame.is_request:
            return _event("diagnosis", "Slave_Diag?")
        if sap == Sap.Slave_Diag:
            return self._diagnosis(frame.data, station)
        if sap == Sap.Set_Prm:
            return self._parameters(frame.data, station)
        if sap in (Sap.Chk_Cfg, Sap.Get_Cfg):
            return self._configuration(Sap(sap), frame.data, station)
        if sap == Sap.Global_Control:
            control = GlobalControl.from_bytes(frame.data)
            commands = ", ".join(str(flag.name).lower() for flag in control.command) or "operate"
            groups = f"groups 0x{control.groups:02X}" if control.groups else "all groups"
            return _event("control", f"Global_Control for {groups}: {commands}")
        return _event("other", f"{_SAP_NAMES.get(sap, f'SAP {sap}')}: {_hex(frame.data)}")

    def _identify(self, ident: int, station: _Station) -> None:
        station.is_foreign = ident != IDENT
        if station.slave:
            station.wrong_ident = ident != station.slave.file.ident
        elif station.card is None and ident == IDENT:
            station.card = IfPb1(UNKNOWN_SERIES)

    def _diagnosis(self, data: bytes, station: _Station) -> DpEvent:
        diagnosis = Diagnosis.from_bytes(data)
        self._identify(diagnosis.ident, station)
        file = station.slave.configuration if station.slave else self._files.get(diagnosis.ident)
        lines = explain_diagnosis(diagnosis, file, alarm_active=station.alarm_active).lines
        words = "; ".join(
            line.split(": ", 1)[-1] if line.startswith("byte") else line.strip() for line in lines
        )
        values = {}
        if station.slave and not station.wrong_ident:
            values["diagnosis"] = fault_text(diagnosis, station.slave.configuration)
        is_fault = bool(diagnosis.status & _FAULTS)
        return _event("diagnosis", f"Slave_Diag: {words}", values, details=lines, is_fault=is_fault)

    def _parameters(self, data: bytes, station: _Station) -> DpEvent:
        ident = int.from_bytes(data[4:6])
        is_dpv1 = ident == IDENT or (ident in self._files and self._files[ident].dpv1 is not None)
        parameters = gsd.SetPrm.from_bytes(data, dpv1_slave=is_dpv1)
        words = [f"ident 0x{ident:04X}"]
        words += [name for name in ("lock", "unlock", "sync", "freeze") if getattr(parameters, name)]
        words.append("watchdog off" if parameters.watchdog is None else f"watchdog {parameters.watchdog:g} s")
        words += [f"groups 0x{parameters.group:02X}"] * bool(parameters.group)
        words += [f"min Tsdr {parameters.min_tsdr} bit times"] * bool(parameters.min_tsdr)
        words += ["DP-V1 on"] * parameters.dpv1_enabled
        if station.card is None:
            self._identify(ident, station)
        return _event("parameters", f"Set_Prm: {', '.join(words)}, user data: {_hex(parameters.user_data)}")

    def _configuration(self, sap: Sap, data: bytes, station: _Station) -> DpEvent:
        if not data:
            return _event("configuration", f"{sap.name}?")
        identifiers = gsd.parse_identifiers(data)
        details = tuple(
            f"{_hex(each.config)}: {each.inputs} bytes in, {each.outputs} out" for each in identifiers
        )
        text = f"{sap.name}: {_hex(data)}, {sum(each.inputs for each in identifiers)} bytes in, "
        text += f"{sum(each.outputs for each in identifiers)} out"
        if station.slave and (sap is Sap.Chk_Cfg or data == station.slave.configuration.chk_cfg):
            station.wrong_modules = data != station.slave.configuration.chk_cfg
            if station.wrong_modules:
                text += "; these are not the modules that the plant gives, so its values are not decoded"
                return _event("configuration", text, details=details, is_fault=True)
        if station.card and not station.is_foreign:
            station.is_configured = True
            if data != station.card.layout.config:
                with contextlib.suppress(InputError):
                    station.card = IfPb1(station.card.model, Layout.from_config(data))
        return _event("configuration", text, details=details)

    def payload(self, data: bytes) -> DpEvent:
        """A DP-V1 request or reply without its frame. Raises ``InputError`` if it is neither."""
        is_request = data[:1] == bytes([acyclic.WRITE if len(data) > 4 else acyclic.READ])
        return replace(self._record(data, is_request, _Station(self._default)), raw=data)

    def _record(self, data: bytes, is_request: bool, station: _Station) -> DpEvent:
        message = acyclic.parse(data, is_request=is_request)
        verb = {acyclic.READ: "read", acyclic.WRITE: "write"}.get(message.function, "request")
        if isinstance(message, acyclic.Refusal):
            return _event("error", f"DP-V1 {verb} refused: {message}", is_fault=True)
        text = f"DP-V1 {verb}{'' if is_request else ' done'}, slot {message.slot}, index {message.index}"
        card = None if station.is_foreign or message.slot != RECORD_SLOT else station.card
        record = next((each for each in card.records if each.index == message.index), None) if card else None
        text += f" ({record.object.name})" if record else ""
        text += f": {_hex(message.data)}" if message.data else f", {message.length} bytes"
        kind = _RECORD_KINDS[message.function, is_request]
        if not (card and record and message.data):
            return _event(kind, text)
        if record.access != verb or not record.object.fits(message.data):
            return _event(
                kind, f"{text}; the record is {record.access} only, with {record.length} bytes", is_fault=True
            )
        values = card.decode_record(message.index, message.data)
        station.card = _learn(card, values)
        return _event(kind, text, values, record.object)


def _image(frame: Frame, sap: int | None, station: _Station) -> DpEvent:
    """The inputs or outputs in a Data_Exchange, or in a reply to Rd_Inp or Rd_Outp."""
    is_output = frame.is_request or sap == Sap.Rd_Outp
    service = "Data_Exchange" if sap is None else Sap(sap).name
    text = f"{service}, {'outputs' if is_output else 'inputs'}: {_hex(frame.data)}"
    text += "; a new diagnosis waits" * (not frame.is_request and frame.function == Reply.DATA_HIGH)
    values: dict[str, Value] = {}
    if slave := station.slave:
        data = frame.data or bytes(slave.configuration.outputs)  # a fail-safe telegram clears the outputs
        if not (station.wrong_ident or station.wrong_modules):
            values = slave.decode(OUTPUTS if is_output else INPUTS, data)
        return _event("exchange", text, values, objects=slave.objects)
    if is_output:  # a card's outputs carry nothing
        return _event("exchange", text)
    card = None if station.is_foreign else station.card
    if card and (not station.is_configured or len(frame.data) == card.layout.inputs):
        with contextlib.suppress(InputError):
            values = card.decode_inputs(frame.data)
    station.alarm_active = bool(values["alarm_active"]) if "alarm_active" in values else None
    return _event("exchange", text, values, objects=card.model.objects if card else None)


def _card(device: Model | IfPb1) -> IfPb1:
    return device if isinstance(device, IfPb1) else IfPb1(device)


def _learn(card: IfPb1, values: Mapping[str, Value]) -> IfPb1:
    """The card with the ratings and the series that were unknown until the device told them."""
    model = card.model
    reported = reported_ratings(values)
    if new := {name: reported[name] for name in model.missing_ratings() if name in reported}:
        model = model.rated(**new)
    with contextlib.suppress(InputError):
        if "device_type" in values and model.name == UNKNOWN_SERIES:
            model = find_model(str(values["device_type"])).rated(**model.nominal.known())
        return card if model is card.model else IfPb1(model, card.layout)
    return card


def _hex(data: bytes) -> str:
    return data.hex(" ").upper() or "none"

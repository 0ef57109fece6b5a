"""The program for one PROFIBUS line: its data block, and how each device's two blocks are wired."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from fieldbus.errors import NotSupportedError
from fieldbus.links.reporting import log
from fieldbus.plant.model import PlantFile
from profibus_dpv1.ifpb1.image import IfPb1
from profibus_dpv1.ifpb1.layout import CYCLE, MODULES, PARAMETER_CHANNEL
from profibus_dpv1.plc import facts
from profibus_dpv1.plc.data_block import DEVICE, HEADER, IMAGE, LAYOUT, MAGIC, MAILBOX, Structure, start_of
from profibus_dpv1.plc.interface import TIMEOUT_MS, Records, SupplyInterface
from profibus_dpv1.plc.language import Scalar
from profibus_dpv1.plc.lines import FIRST_INPUT, plant_lines
from profibus_dpv1.plc.names import Warn, plain
from profibus_dpv1.plc.translate import Constant, Name
from profibus_dpv1.s7.connection import DEFAULT_DB

_PREFIXES = {IMAGE: "img", MAILBOX: "box", DEVICE: "dev"}
_TIMEOUT_CYCLES = 7
_POWER_UNCHECKED = "cannot read power_set back, so the block switches on whatever power is set on the device."
# In the ID of a record call, this bit marks an output address.
_IS_OUTPUT = 0x8000


@dataclass(frozen=True)
class Station:
    """One device of the line. ``identifier`` is its name in the PLC."""

    name: str
    identifier: str
    card: IfPb1
    address: int
    io_address: int = FIRST_INPUT
    limits: Mapping[str, float] = field(default_factory=dict)
    system_link: tuple[int, int] = (1, 1)
    output_address: int | None = None

    def __post_init__(self) -> None:
        if missing := [kind for kind in MODULES if self.card.layout.module(kind) is None]:
            raise NotSupportedError(f"the function block needs the card's {missing[0]} module.")
        if moved := facts.differences(self.card.model):
            raise NotSupportedError(f"the function block needs {moved[0]} as EA's own object lists have it.")

    @property
    def title(self) -> str:
        return f"{plain(self.name)}, {plain(self.card.model.name)}, address {self.address}"

    @property
    def ratings(self) -> str:
        """The ratings that scale its set values."""
        nominal = self.card.model.nominal
        return f"{nominal.voltage:g} V, {nominal.current:g} A, {nominal.power:g} W"

    @property
    def record_address(self) -> int:
        """The ID by which STEP 7 names the card in a record call: the lower of slot 3's two addresses."""
        channel = self.card.layout.module(PARAMETER_CHANNEL)
        assert channel is not None
        inputs = self.io_address + channel.inputs.start
        if self.output_address is not None and (self.output_address < inputs or not channel.inputs):
            return self.output_address | _IS_OUTPUT
        return inputs

    @property
    def words(self) -> dict[str, int]:
        """Where each of the block's cyclic inputs lies in the card's inputs."""
        starts = {item: module.inputs.start for module, item in self.card.cyclic}
        objects = self.card.model.objects
        return {
            parameter: starts[objects.object_of(name)] + objects.field(name).byte
            for parameter, name in facts.CYCLIC_WORDS.items()
        }

    def tag(self, offset: int) -> str:
        """The name of one of those words in the tag table."""
        parameter = next(name for name, at in self.words.items() if at == offset)
        return f"I_{self.identifier}_{parameter.removeprefix('in_')}"

    @property
    def settings(self) -> dict[str, Scalar]:
        """The block's inputs that never change."""
        model = self.card.model
        values: dict[str, Scalar] = {
            "in_series": float(self.system_link[0]),
            "in_parallel": float(self.system_link[1]),
            "has_power_set": "momentary_power_set" in model.objects,
            "has_acknowledge": "acknowledge_alarms" in model.objects,
        }
        for name in facts.QUANTITIES:
            rating = float(getattr(model.nominal, name))
            values[f"nominal_{name}"] = rating
            values[f"{name}_limit"] = float(min(rating, self.limits.get(f"{name}_set", rating)))
        return values


@dataclass(frozen=True)
class Part:
    """A structure in the data block, with the start values that differ from 0."""

    name: str
    structure: Structure
    start: int
    initial: Mapping[str, Scalar]
    comment: str


@dataclass(frozen=True)
class Stored:
    """A variable in the data block."""

    part: Part
    name: str


@dataclass(frozen=True)
class CyclicWord:
    """A word of a card's inputs."""

    station: Station
    offset: int


@dataclass(frozen=True)
class OutputOf:
    """An output of another instance."""

    instance: str
    name: str


#: A ``Name`` is a variable of the calling block.
Source = Constant | Name | Stored | CyclicWord | OutputOf


@dataclass(frozen=True)
class Call:
    """One call of an instance. An output may go to several places."""

    instance: str
    block: str
    inputs: Mapping[str, Source]
    outputs: list[tuple[str, Stored]]


@dataclass(frozen=True)
class Program:
    """The stations of one line. ``notes`` go to the head of its sources."""

    identifier: str
    stations: tuple[Station, ...]
    db: int = DEFAULT_DB
    instance_db: int = DEFAULT_DB + 1
    cycle: float = CYCLE
    notes: tuple[str, ...] = ()

    @property
    def data_name(self) -> str:
        return f"EA_{self.identifier}_Data"

    @property
    def block_name(self) -> str:
        return f"EA_{self.identifier}_Line"

    @property
    def instance_name(self) -> str:
        return f"EA_{self.identifier}_Inst"

    @cached_property
    def parts(self) -> dict[str, Part]:
        """The data block's members, by name and in their order."""
        count, cycle_ms = len(self.stations), round(self.cycle * 1000)
        header = {"magic": MAGIC, "layout": LAYOUT, "devices": count, "cycle_ms": cycle_ms}
        header["timeout_ms"] = max(TIMEOUT_MS, _TIMEOUT_CYCLES * cycle_ms)
        parts = [Part("head", HEADER, 0, header, "For all devices")]
        for structure, prefix in _PREFIXES.items():
            for position, station in enumerate(self.stations):
                known = {"address": station.address, "power_set": station.settings["power_limit"]}
                initial = {name: value for name, value in known.items() if name in structure.members}
                start = start_of(structure, position, count)
                parts.append(Part(f"{prefix}_{station.identifier}", structure, start, initial, station.title))
        return {part.name: part for part in parts}

    def initial_data(self) -> bytearray:
        """The data block as it is loaded."""
        data = bytearray(sum(part.structure.size for part in self.parts.values()))
        for part in self.parts.values():
            part.structure.put(data, part.start, part.initial)
        return data

    def calls(self, station: Station) -> tuple[Call, Call]:
        """The calls of a station's logic and of its adapter."""
        logic, adapter = f"fb_{station.identifier}", f"rec_{station.identifier}"
        parts = [
            self.parts["head"],
            *(self.parts[f"{prefix}_{station.identifier}"] for prefix in _PREFIXES.values()),
        ]
        stored = [(name, Stored(part, name)) for part in parts for name in part.structure.members]
        variables = SupplyInterface.variables
        sources: dict[str, Source] = {
            **{name: Name(name, variables[name].type) for name in ("restart", "clock_ms")},
            **{name: Constant(value, variables[name].type) for name, value in station.settings.items()},
            **{name: CyclicWord(station, offset) for name, offset in station.words.items()},
            **{each.name: OutputOf(adapter, each.name) for each in Records.section("output")},
            **dict(stored),
        }
        inputs = {each.name: sources[each.name] for each in SupplyInterface.section("input")}
        outputs = [
            pair for each in SupplyInterface.section("output") for pair in stored if pair[0] == each.name
        ]
        orders: dict[str, Source] = {"id": Name(f"id_{station.identifier}", "DWORD")}
        orders |= {each.name: OutputOf(logic, each.name) for each in Records.section("input")}
        return Call(logic, SupplyInterface.title, inputs, outputs), Call(adapter, Records.title, orders, [])


def plant_programs(plant: PlantFile, warn: Warn = log.warning) -> dict[str, Program]:
    """The program of each PROFIBUS line that has a device for the block, by the bus's name."""
    programs = {}
    for bus, line in plant_lines(plant, warn).items():
        stations, notes = [], []
        for device, name, card, io_address in line.cards:
            address, link = device.address or 0, device.system_link or (1, 1)
            try:
                station = Station(
                    device.name, name, card, address, io_address, device.limits, link, device.output_address
                )
            except NotSupportedError as error:
                warn("%s gets no PLC code: %s", device.name, error)
                continue
            stations.append(station)
            if device.io_address is None:
                notes.append(
                    f"CHECK: {station.title} has no io_address, so its inputs are taken to be at {io_address}."
                )
            if "power_set" in device.limits and not station.settings["has_power_set"]:
                warn("%s has a limit for power_set, but %s", device.name, _POWER_UNCHECKED)
                notes.append(f"CHECK: {station.title} {_POWER_UNCHECKED}")
        if stations:
            programs[bus] = Program(
                line.identifier, tuple(stations), line.db, line.instance_db, line.cycle, tuple(notes)
            )
    return programs

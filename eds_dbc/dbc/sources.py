"""The DBC files that describe a bus, and the message of theirs that a CAN ID stands for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from eds_dbc.dbc.j1939 import likeness, pgn_of, source_of
from eds_dbc.dbc.model import Message
from eds_dbc.dbc.signals import MessageDecoder
from eds_dbc.reading import read_dbc
from fieldbus.files import StrPath
from fieldbus.plant.model import Bus, PlantFile


@dataclass(frozen=True, eq=False)
class Source:
    """One DBC file in use.

    Attributes:
        device: What its values are filed under: a device of the plant, or else the file's stem.
        source_address: If given, its J1939 messages are only those of this sender.
    """

    device: str
    path: Path
    messages: Sequence[Message] = field(repr=False)
    source_address: int | None = None
    _decoders: dict[int, MessageDecoder] = field(default_factory=dict, repr=False)

    def decoder(self, index: int) -> MessageDecoder:
        """The decoder of one of its messages. Its values are named ``Message.Signal``."""
        if index not in self._decoders:
            self._decoders[index] = MessageDecoder(self.messages[index], f"{self.messages[index].name}.")
        return self._decoders[index]

    def names(self) -> list[str]:
        """The names of all its values."""
        return [f"{message.name}.{signal.name}" for message in self.messages for signal in message.signals]


class Sources:
    """Reads each DBC file once, however many buses and devices name it."""

    def __init__(self, plant: PlantFile | None, files: Iterable[StrPath] = ()):
        self._plant, self._files = plant, [Path(file) for file in files]
        self._messages: dict[Path, Sequence[Message]] = {}
        self._known: dict[tuple[str, Path], Source] = {}

    def on(self, bus: Bus | None, more: Iterable[Path] = ()) -> list[Source]:
        """The files of a bus, in the order of precedence: its devices', its own, and those for every bus."""
        found = [
            self._source(entry.name, path, entry.keys.get("source_address"))
            for entry in (self._plant.devices_on(bus) if self._plant and bus else ())
            for path in entry.keys.get("dbcs") or ()
        ]
        for path in (*(bus.keys.get("dbcs", ()) if bus else ()), *more, *self._files):
            whole_files = {each.path.resolve() for each in found if each.source_address is None}
            if path.resolve() not in whole_files:
                found.append(self._source(path.stem, path, None))
        return found

    def everywhere(self, more: Iterable[Path] = ()) -> list[Source]:
        """The files of all buses."""
        buses = self._plant.buses.values() if self._plant else ()
        return list(dict.fromkeys([*(each for bus in buses for each in self.on(bus)), *self.on(None, more)]))

    def _source(self, device: str, path: Path, source_address: int | None) -> Source:
        if (key := (device, path.resolve())) not in self._known:
            if key[1] not in self._messages:
                self._messages[key[1]] = read_dbc(path).messages
            self._known[key] = Source(device, path, self._messages[key[1]], source_address)
        return self._known[key]


@dataclass(frozen=True, slots=True)
class Match:
    """What a CAN ID stands for.

    Attributes:
        device: The source's device. A J1939 sender other than the DBC's follows it, as in ``truck@0x03``.
        rivals: The messages of other files that fit as well, and are not decoded.
    """

    device: str
    source: Source
    decoder: MessageDecoder
    rivals: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The message and its file, in words."""
        return _title(self.source, self.decoder.message)


def _title(source: Source, message: Message) -> str:
    owner = "" if source.device == source.path.stem else f" ({source.device})"
    return f"{message.name} of {source.path.name}{owner}"


class Matcher:
    """Finds the message for a CAN ID. Of those that fit equally well, the first source's is taken.

    Attributes:
        has_j1939: Whether any message is one of J1939.
    """

    def __init__(self, sources: Sequence[Source]):
        self.sources = sources
        self._by_id: defaultdict[tuple[int, bool], list[tuple[Source, int]]] = defaultdict(list)
        self._by_pgn: defaultdict[int, list[tuple[Source, int]]] = defaultdict(list)
        for source in sources:
            for index, message in enumerate(source.messages):
                if message.is_j1939 and message.extended:
                    self._by_pgn[pgn_of(message.can_id)].append((source, index))
                else:
                    self._by_id[message.can_id, message.extended].append((source, index))
        self.has_j1939 = bool(self._by_pgn)

    def find(self, can_id: int, extended: bool) -> Match | None:
        """The message that frames with this ID carry, or None."""
        fitting = self._by_id.get((can_id, extended), [])
        if extended and pgn_of(can_id) in self._by_pgn:
            fitting = fitting + [
                (source, index)
                for source, index in self._by_pgn[pgn_of(can_id)]
                if source.source_address in (None, source_of(can_id))
            ]
        if not fitting:
            return None
        fitting = sorted(fitting, key=lambda each: self.sources.index(each[0]))
        ranks = [_rank(source, source.messages[index], can_id) for source, index in fitting]
        best = max(ranks)
        (source, index), *others = (each for each, rank in zip(fitting, ranks, strict=True) if rank == best)
        is_another_sender = source.source_address is None and not best[1]
        return Match(
            f"{source.device}@0x{source_of(can_id):02X}" if is_another_sender else source.device,
            source,
            source.decoder(index),
            tuple(_title(other, other.messages[number]) for other, number in others if other is not source),
        )


def _rank(source: Source, message: Message, can_id: int) -> tuple[bool, bool, bool, bool]:
    """A sender that the plant names counts most. Then come the DBC's own sender, receiver and priority."""
    return message.is_j1939 and source.source_address is not None, *likeness(message.can_id, can_id)

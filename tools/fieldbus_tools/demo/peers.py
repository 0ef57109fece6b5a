"""The exported files in other people's programs, and the manuals' own frames through them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import canopen
import cantools.database

from fieldbus import Plant
from fieldbus.errors import FieldbusError
from fieldbus.plant.export_names import file_stems


@dataclass(frozen=True)
class Example:
    """A frame that EA's manuals print, with what they say that it means."""

    model: str
    rid: int
    node: int
    frame: str
    values: Mapping[str, float]


EXAMPLES = (
    Example("EL 9080-200", 8, 5, "20B#4764000A0042AA", {"voltage": 80, "current": 20, "power": 1600}),
    Example("PSI 9080-100", 3, 15, "0DE#361010", {"remote": 1}),
)
SERIAL_EXAMPLE = ("PSI 9080-100", "85 01 47 64 00 1E 00 50 00 01 9F")


def load_exports(plant: Plant, folder: Path) -> Iterator[str]:
    """One line for each file that loads, and for each example whose device the plant has."""
    for bus, stem in file_stems(plant.buses).items():
        if not (path := folder / f"{stem}.dbc").exists():
            continue
        database = cantools.database.load_file(path, strict=True)
        assert isinstance(database, cantools.database.can.Database)
        signals = sum(len(message.signals) for message in database.messages)
        yield f"cantools loads {path.name}: {len(database.messages)} messages, {signals} signals"
        places = {(d.model.name, d.rid, d.node) for d in plant.devices_on(plant.buses[bus]) if d.model}
        for example in EXAMPLES:
            if (example.model, example.rid, example.node) in places:
                yield f"  {example.frame:<18}  {_decode(database, example)}"
    for stem in file_stems(plant.devices).values():
        for path in (folder / f"{stem}.eds", folder / f"{stem}.dcf"):
            if path.exists():
                yield f"canopen loads {path.name}: {len(canopen.import_od(str(path)))} objects"


def _decode(database: cantools.database.can.Database, example: Example) -> str:
    can_id, _, data = example.frame.partition("#")
    message = database.get_message_by_frame_id(int(can_id, 16))
    decoded = message.decode_simple(bytes.fromhex(data), decode_choices=False, allow_truncated=True)
    words = []
    for name, printed in example.values.items():
        signal, value = message.get_signal_by_name(name), decoded[name]
        if not isinstance(value, int | float) or abs(value - printed) >= signal.scale:
            raise FieldbusError(f"{example.frame} gives {name} = {value}, but the manual has {printed}.")
        words.append(f"{name} = {value:.4g} {signal.unit or ''}".rstrip())
    return f"{', '.join(words)}  ({example.model} at RID {example.rid}, node {example.node})"

"""Proposes a plant file from a trace. What the trace does not say is marked, never made up."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fieldbus import Plant
from fieldbus.errors import InputError
from fieldbus.findings import raise_first_error
from fieldbus.objects.catalogue import Model, find_model
from fieldbus.objects.field import RATING_UNITS, Value
from fieldbus.plant.reader import read_plant
from fieldbus.tomlfile import to_key, to_toml
from fieldbus_tools.traces.decoding import decode
from fieldbus_tools.traces.read import CanTrace, open_trace
from fieldbus_tools.traces.survey import Sighting, Survey


@dataclass
class Guess:
    """The text of a plant file, and what could not be known. Incomplete devices are commented out."""

    lines: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        """The plant file."""
        head = ["# Proposed from a trace. Check each device against its type plate."]
        head += ["# Not known: " + "".join(filter(str.isprintable, line)) for line in self.unknown]
        return "\n".join([*head, "format = 1", *self.lines]) + "\n"

    def plant(self) -> Plant | None:
        """The plant of the complete devices, if there is one."""
        if not self.devices:
            return None
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "guessed.toml")).write_bytes(self.text.encode())
            plant, findings = read_plant(path)
        raise_first_error(findings)
        return plant

    def add_bus(self, name: str, keys: Mapping[str, object], missing: str) -> None:
        """Add a ``[bus]`` table."""
        self.lines += [
            "",
            f"[bus.{to_key(name)}]",
            *(f"{key} = {to_toml(value)}" for key, value in keys.items()),
        ]
        self.unknown.append(f"the {missing} of {name}, which are needed only to go online.")

    def add_device(self, sighting: Sighting, bus: str | None) -> None:
        """Add a ``[device]`` table, as a comment if its values could not be scaled."""
        name = sighting.name if sighting.name not in self.devices else f"{bus}_{sighting.name}"
        keys, doubt = _identify(sighting)
        lines = [f"[device.{to_key(name)}]", *(f"{key} = {to_toml(value)}" for key, value in keys.items())]
        lines += [f"bus = {to_toml(bus)}"] if bus else []
        lines += [
            f"{key} = {f'0x{n:03X}' if key == 'base_id' else to_toml(n)}"
            for key, n in sighting.address.items()
        ]
        self.lines += ["", *(f"# {line}" if doubt else line for line in lines)]
        if doubt:
            self.unknown.append(f"{name}: {doubt} Its table is commented out until you complete it.")
        else:
            self.devices.append(name)


def guess_plant(paths: Iterable[Path]) -> Guess:
    """What these traces reveal of their plant."""
    guess, survey, captures = Guess(), Survey(), []
    for path in paths:
        with open_trace(path) as trace:
            if isinstance(trace, CanTrace):
                for frames in trace.blocks:
                    survey.add(frames)
            else:
                captures.append(path)
    for channel in survey.channels():
        sightings, writes_only = survey.devices(channel)
        bus = (
            f"can{channel}" if channel.isdigit() else "".join(filter(str.isprintable, channel))[:80] or "can"
        )
        if sightings:
            guess.add_bus(bus, {"type": "can", "trace_channel": channel}, "interface, channel and bitrate")
        for sighting in sightings:
            guess.add_device(sighting, bus)
        for can_id in writes_only:
            guess.unknown.append(
                f"who obeys ID 0x{can_id:03X} on channel {channel}. It carries EA's writes: "
                "it may be a broadcast_id, or a device that was never queried."
            )
    if captures:
        _add_captures(guess, captures)
    if not guess.lines:
        guess.unknown.append("any device: the trace holds no EA reply, heartbeat or SDO.")
    return guess


def _add_captures(guess: Guess, paths: list[Path]) -> None:
    decoding = decode(paths)
    decoding.write(None)
    stations = False
    for name, device in decoding.summary["devices"].items():
        told = {key: known["text"] or known["max"] for key, known in device["values"].items()}
        kind, _, number = name.partition(" ")
        if kind == "station" and told:
            if not stations:
                guess.add_bus("dp", {"type": "profibus"}, "port and baudrate")
            stations = True
            guess.add_device(Sighting(f"dp{number}", {"address": int(number)}, told), "dp")
        elif kind in ("device", "node") and "reply" in device["events"]:
            guess.add_device(Sighting(kind + number, {"url": "ea+serial://PORT"}, told), None)
            guess.unknown.append(f"the port of {kind + number}.")


def _identify(sighting: Sighting) -> tuple[dict[str, object], str]:
    """A device's keys, and what keeps them from being complete."""
    name = str(sighting.told.get("device_type") or "").strip()
    ratings = {key: value for key in RATING_UNITS if _is_rating(value := sighting.told.get(f"nominal_{key}"))}
    unnamed: dict[str, object] = {"model": name or "?", **({"nominal": ratings} if ratings else {})}
    other_vendor = " Another vendor's node needs eds = FILE." if "node_id" in sighting.address else ""
    if not name:
        return unnamed, f"its model, since the trace holds no reply with its name.{other_vendor}"
    try:
        model = find_model(name)
    except InputError:
        return unnamed, f"its series, since we have no list for {name!r}.{other_vendor}"
    return _keys(model, ratings)


def _keys(model: Model, ratings: Mapping[str, Value | None]) -> tuple[dict[str, object], str]:
    told = {key: float(value or 0) for key, value in ratings.items()}
    listed = model.nominal.known()
    keys: dict[str, object] = {"model": model.name}
    if any(listed.get(key, value) != value for key, value in told.items()):
        # A special model, or a System Link: its name says nothing of its other ratings either.
        model, keys = find_model(model.series), {"series": model.series}
    if added := {key: value for key, value in told.items() if key not in model.nominal.known()}:
        keys["nominal"] = added
    missing = model.rated(**told).missing_ratings()
    return keys, f"its nominal {' and '.join(missing)}, which nobody asked it for." if missing else ""


def _is_rating(value: object) -> bool:
    return isinstance(value, float) and 0 < value < math.inf

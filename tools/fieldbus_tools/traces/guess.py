"""Proposes a plant file from a trace. What the trace does not say is marked, never made up."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fieldbus import Plant, load_plant
from fieldbus.errors import InputError, import_extra
from fieldbus.files import StrPath
from fieldbus.objects.catalogue import Model, find_model
from fieldbus.plant.decoders import reported_ratings
from fieldbus.plant.scans import TracedDevice
from fieldbus.tomlfile import to_key
from fieldbus_tools.traces.decoding import as_paths, decode
from fieldbus_tools.traffic import line_decoders, spelled


@dataclass
class Guess:
    """A plant file that was proposed from traces. Incomplete devices are commented out.

    Attributes:
        lines: Its tables.
        unknown: What the traces do not say, one sentence each.
        devices: The names of the complete devices.
    """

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
        """Load the proposal.

        Returns:
            The plant of the complete devices, or None if there is none.

        Raises:
            InputError: The proposal is no valid plant.
        """
        if not self.devices:
            return None
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "guessed.toml")).write_bytes(self.text.encode())
            return load_plant(path)

    def _add_bus(self, name: str, keys: Mapping[str, object], missing: str) -> None:
        """Add a ``[bus]`` table."""
        self.lines += ["", *_table("bus", name, keys)]
        self.unknown.append(f"the {missing} of {name}, which are needed only to go online.")

    def _add_device(self, traced: TracedDevice, bus: str | None) -> None:
        """Add a ``[device]`` table, as a comment if its values could not be scaled."""
        name = traced.name if traced.name not in self.devices else f"{bus}_{traced.name}"
        keys, doubt = _identify(traced)
        lines = _table("device", name, {**keys, **({"bus": bus} if bus else {}), **traced.address})
        self.lines += ["", *(f"# {line}" if doubt else line for line in lines)]
        if doubt:
            self.unknown.append(f"{name}: {doubt} Its table is commented out until you complete it.")
        else:
            self.devices.append(name)


def _table(kind: str, name: str, keys: Mapping[str, object]) -> list[str]:
    return [f"[{kind}.{to_key(name)}]", *(f"{key} = {spelled(key, value)}" for key, value in keys.items())]


def guess_plant(traces: StrPath | Iterable[StrPath]) -> Guess:
    """Propose a plant file from traces, as ``fieldbus decode --guess`` does.

    Args:
        traces: One trace file or several.

    Returns:
        The text of the plant file, and what the traces do not say.

    Raises:
        InputError: A file cannot be read or is no trace, or the ``traces`` extra is not installed.
    """
    import_extra("numpy", "traces")
    from fieldbus_tools.traces.read import CanTrace, open_trace
    from fieldbus_tools.traces.survey import TraceSurvey

    guess, survey, captures = Guess(), TraceSurvey(), []
    for path in as_paths(traces):
        with open_trace(path) as trace:
            if isinstance(trace, CanTrace):
                for frames in trace.blocks:
                    survey.add(frames)
            else:
                captures.append(path)
    for channel in survey.channels:
        devices, doubts = survey.devices(channel)
        printable = "".join(filter(str.isprintable, channel))[:80]
        bus = f"can{channel}" if channel.isdigit() else printable or "can"
        if devices:
            guess._add_bus(bus, {"type": "can", "trace_channel": channel}, "interface, channel and bitrate")
        for traced in devices:
            guess._add_device(traced, bus)
        guess.unknown += [
            f"which device receives ID 0x{can_id:03X} on channel {channel}. {text}"
            for can_id, text in doubts.items()
        ]
    if captures:
        _add_captures(guess, captures)
    if not guess.lines:
        guess.unknown.append("any device: the trace holds no reply or heartbeat of a known protocol.")
    return guess


def _add_captures(guess: Guess, paths: list[Path]) -> None:
    decoding = decode(paths)
    decoding.write(None)
    buses = set()
    for name, device in decoding.summary["devices"].items():
        values = {key: known["text"] or known["max"] for key, known in device["values"].items()}
        for kind in line_decoders():
            if place := kind.guess(name, device["events"], values):
                bus = place[0].rstrip("0123456789") if kind.bus_type else None
                if bus and bus not in buses:
                    buses.add(bus)
                    guess._add_bus(bus, {"type": kind.bus_type}, "port and baudrate")
                guess._add_device(TracedDevice(*place, values), bus)
                guess.unknown += [] if bus else [f"the port of {place[0]}."]


def _identify(traced: TracedDevice) -> tuple[dict[str, object], str]:
    """A device's keys, and what keeps them from being complete."""
    name = str(traced.identity.get("device_type") or "").strip()
    ratings = reported_ratings(traced.identity)
    unnamed: dict[str, object] = {"model": name or "?", **({"nominal": ratings} if ratings else {})}
    if not name:
        return unnamed, f"its model, since the trace holds no reply with its name.{traced.hint}"
    try:
        model = find_model(name)
    except InputError:
        return unnamed, f"its series, since the toolkit has no object list for {name!r}.{traced.hint}"
    return _keys(model, ratings)


def _keys(model: Model, reported: Mapping[str, float]) -> tuple[dict[str, object], str]:
    listed = model.nominal.known()
    keys: dict[str, object] = {"model": model.name}
    if any(listed.get(key, value) != value for key, value in reported.items()):
        # A special model, or a System Link: its name says nothing of its other ratings either.
        model, keys = find_model(model.series), {"series": model.series}
    if added := {key: value for key, value in reported.items() if key not in model.nominal.known()}:
        keys["nominal"] = added
    missing = model.rated(**reported).missing_ratings()
    return keys, f"its rated {' and '.join(missing)}, which the trace does not contain." if missing else ""

"""A CAPL include whose functions send each EA object with its own length, which a DBC cannot state."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from string import Template

from eds_dbc.dbc.bus import describe
from eds_dbc.dbc.ea_messages import models_of
from eds_dbc.names import identifier, one_line, windows_bytes
from eds_dbc.plant_names import identifiers
from fieldbus.device.request import limit_of
from fieldbus.ea.can.groups import broadcast_groups, common_objects, ea_ids
from fieldbus.ea.timeformat import RESOLUTIONS, TimeField, TimeRange
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject, ObjectList
from fieldbus.plant.model import Bus, PlantDevice, PlantFile

_HEAD = Template("""\
/*@!Encoding:1252*/
// Written by fieldbus-toolkit. Change the plant file, not this one.
// NOT COMPILED IN VECTOR'S TOOLS by its makers. Try it with the outputs off first.
//
// The values are scaled for these ratings. Compare them with the type plates.
${ratings}
//
// An EA device refuses a frame whose length is not its object's. These functions send the right length.
// Each returns 1 if it sent its frame, and 0 if a value is outside the model's range or the plant's limits.
// Sent is not accepted: a device answers a write only to refuse it. Take remote control first.

variables
{
  int ${bus}_channel = 1;
}

int ${bus}_send(dword canId, int frameLength, int objectNumber, qword payload)
{
  message * frame;
  int i;

  frame.can = ${bus}_channel;
  frame.id = canId;
  frame.dlc = frameLength;
  frame.byte(0) = objectNumber;
  for (i = 1; i < frameLength; i++)
    frame.byte(i) = (payload >> (8 * (frameLength - 1 - i))) & 0xFF;
  output(frame);
  return 1;
}

int ${bus}_refuse(char functionName[])
{
  write("%s: a value is out of range, so nothing was sent.", functionName);
  return 0;
}

// A string goes with its NUL, in parts of a marker and up to six characters.
int ${bus}_send_text(dword canId, int objectNumber, char text[])
{
  qword payload;
  int total;
  int first;
  int i;

  total = strlen(text) + 1;
  for (first = 0; first < total; first += 6)
  {
    payload = 0xFF - first / 6;
    for (i = first; i < first + 6 && i < total; i++)
      payload = (payload << 8) | (text[i] & 0xFF);
    ${bus}_send(canId, 2 + i - first, objectNumber, payload);
  }
  return 1;
}""")


def write_capl(plant: PlantFile, bus: Bus) -> bytes | None:
    """The include for a bus, or None if it has no EA device."""
    devices = [(d, d.model, ids) for d in plant.devices_on(bus) if d.model and (ids := ea_ids(d))]
    if not devices:
        return None
    writer = _Writer(identifier(bus.name))
    groups = broadcast_groups(plant, bus)
    # No device has a name with a line break.
    broadcasts = {can_id: f"{bus.name}\nbroadcast_{can_id:03X}" for can_id in groups}
    prefixes = identifiers([*(device.name for device, _, _ in devices), *broadcasts.values()])
    body = []
    for device, model, ids in devices:
        prefix = prefixes[device.name]
        body += ["", "", _comment(f"{device.name}: {describe(device)}"), ""]
        body += writer.queries(prefix, ids.query, model.objects)
        body += writer.setters(prefix, ids.write, model.objects, [device])
    for can_id, members in groups.items():
        prefix, objects = prefixes[broadcasts[can_id]], common_objects(models_of(members))
        body += ["", "", _comment(f"Broadcast to {', '.join(member.name for member in members)}"), ""]
        if asked := {ids.broadcast_query for member in members if (ids := ea_ids(member))} - {None}:
            body += writer.queries(prefix, asked.pop() or 0, objects)
        body += writer.setters(prefix, can_id, objects, members)
    ratings = "\n".join(_comment(f"{device.name}: {model.name_with_ratings}") for device, model, _ in devices)
    return windows_bytes([_HEAD.substitute(bus=writer.bus, ratings=ratings), *writer.time_functions(), *body])


def _comment(text: str) -> str:
    return "// " + one_line(text).replace("\\", "/").replace("??/", "?/")


def _allowed_share(field: Field, devices: Sequence[PlantDevice]) -> float:
    """How much of a field's range the tightest plant limit among the devices leaves."""
    share = 1.0
    for device in devices:
        if (limit := limit_of(field, device.limits)) and device.model and field.name in device.model.objects:
            own = device.model.objects.field(field.name)
            # Without the rating, no share but zero is known to stay under the limit.
            share = min(share, limit[1] / own.maximum if own.maximum and own.unit != "%" else 0.0)
    return share


class _Writer:
    def __init__(self, bus: str):
        self.bus = bus
        self._times: dict[tuple[TimeRange, ...], str] = {}

    def queries(self, prefix: str, can_id: int, objects: ObjectList) -> Iterator[str]:
        for item in objects:
            if item.readable:
                call = f"{self.bus}_send(0x{can_id:03X}, 1, {item.number}, 0)"
                remark = " // clears what it reads" if item.clears_on_read else ""
                yield f"int {prefix}_query_{item.name}() {{ return {call}; }}{remark}"

    def setters(
        self, prefix: str, can_id: int, objects: ObjectList, devices: Sequence[PlantDevice]
    ) -> Iterator[str]:
        for item in objects:
            fields = [field for field in item.fields if field.writable]
            if item.masked:
                choices = {field.name: [field] for field in fields}
            else:
                can_set = fields and not item.multiplexers and (len(devices) == 1 or _is_whole(item, devices))
                choices = {item.name: fields} if can_set else {}
            for name, chosen in choices.items():
                tops = {field: (field.maximum or 0) * _allowed_share(field, devices) for field in chosen}
                yield from self._setter(f"{prefix}_set_{name}", can_id, item, tops)

    def _setter(
        self, name: str, can_id: int, item: DeviceObject, tops: Mapping[Field, float]
    ) -> Iterator[str]:
        given = {field: f"new_{field.name}" for field in tops if field.type != "action"}
        if item.is_string:
            (text,) = given.values()
            parameters, checks = [f"char {text}[]"], [f"strlen({text}) < {item.length}"]
            call = f"{self.bus}_send_text(0x{can_id:03X}, {item.number}, {text})"
        else:
            parameters = [f"{'double' if _is_real(f) else 'long'} {value}" for f, value in given.items()]
            checks = [_check(field, value, tops[field]) for field, value in given.items()]
            terms = [self._term(item, field, given.get(field, "")) for field in tops]
            mask = [f"0x{field.mask << 8:04X}" for field in tops if item.masked]
            payload = " | ".join([*mask, *terms])
            call = f"{self.bus}_send(0x{can_id:03X}, {1 + item.length}, {item.number}, {payload})"
        yield ""
        yield from (_comment(_legend(field, top)) for field, top in tops.items())
        yield f"int {name}({', '.join(parameters)})"
        yield "{"
        if checks:
            yield f'  if (!({" && ".join(checks)})) return {self.bus}_refuse("{name}");'
        yield f"  return {call};"
        yield "}"

    def _term(self, item: DeviceObject, field: Field, value: str) -> str:
        if field.type == "action":
            raw = str(field.trigger)
        elif isinstance(field, TimeField):
            function = self._times.setdefault(field.times, f"{self.bus}_time{len(self._times) + 1}")
            raw = f"{function}({value})"
        elif field.type == "float":
            raw = f"interpretAsDword({value})"
        elif field.signed or field.offset:
            # Adding 2 ** bits makes the count positive, and the mask then leaves its two's complement.
            count = f"({value} - ({field.offset!r})) * {field.counts} / {float(field.span)!r}"
            raw = f"((qword)({count} + {1 << field.bits}.5) & 0x{(1 << field.bits) - 1:X})"
        else:
            raw = f"({value} * {field.counts} / {float(field.span)!r} + 0.5)" if _is_real(field) else value
        shift = 8 * (item.length - field.byte - field.size) + field.bit
        return f"((qword){raw} << {shift})" if shift else f"(qword){raw}"

    def time_functions(self) -> Iterator[str]:
        """The encoders of the time formats that the setters have used."""
        for ranges, name in self._times.items():
            yield from ("", "// Seconds in the device's time format, rounded down to its step.")
            yield from (f"dword {name}(double seconds)", "{", "  qword micro;", "")
            yield "  micro = (qword)(seconds * 1000000.0 + 0.5);"
            for span in reversed(ranges):
                size = RESOLUTIONS[span.mask]
                word = f"0x{span.mask:04X} + (dword)((micro - micro % {span.step}) / {size})"
                yield f"  if (micro > {span.last}.0) return 0x{span.mask + span.last // size:04X};"
                condition = "" if span is ranges[0] else f"if (micro >= {span.first}.0) "
                yield f"  {condition}return {word};"
            yield "}"


def _is_whole(item: DeviceObject, devices: Sequence[PlantDevice]) -> bool:
    """False where a broadcast knows only some fields of an object, and would zero the others."""
    twins = (device.model.objects.at(item.number) for device in devices if device.model)
    return all(len(twin.fields) == len(item.fields) for twin in twins if twin)


def _is_real(field: Field) -> bool:
    return field.type in ("percent", "float", "time") or bool(field.unit or field.offset)


def _check(field: Field, value: str, top: float) -> str:
    if field.type == "enum":
        return "(" + " || ".join(f"{value} == {code}" for code in field.codes) + ")"
    if field.type == "bool":
        return f"({value} == 0 || {value} == 1)"
    upper = "" if field.maximum is None else f" && {value} <= {top:.12g}"
    return f"{value} >= {_lowest(field, top):.12g}{upper}"


def _lowest(field: Field, top: float) -> float:
    """A plant's limit binds a set value in both directions."""
    return max(field.minimum, -top) if field.minimum and field.set_value else field.minimum or 0


def _legend(field: Field, top: float) -> str:
    if field.type == "enum":
        return f"{field.description}: " + ", ".join(f"{code} = {name}" for code, name in field.codes.items())
    if field.type in ("bool", "action", "string") or field.maximum is None:
        return field.description
    return f"{field.description}: {_lowest(field, top):g} to {top:g} {field.unit}"

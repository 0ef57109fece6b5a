"""What the function block must know of the card and its devices, taken from the map and the object lists."""

from __future__ import annotations

from fieldbus.objects.catalogue import Model, find_model
from fieldbus.objects.field import Field
from profibus_dpv1.ifpb1.image import IfPb1, Record

QUANTITIES = ("voltage", "current", "power")
#: The series that has every field that the block uses. ``differences`` compares the others with it.
CARD = IfPb1(find_model("PSI 9000"))
_OBJECTS = CARD.model.objects
_used: set[str] = set()


def _field(name: str) -> Field:
    _used.add(name)
    return _OBJECTS.field(name)


def _record(name: str, access: str) -> Record:
    record = CARD.record_for(_OBJECTS.object_of(_field(name).name).number, access)
    assert record is not None
    return record


def _mask(name: str) -> int:
    """A field's bits in the big-endian word that holds it."""
    field = _field(name)
    return field.mask << 8 if field.size == 1 and field.byte % 2 == 0 else field.mask


def _command(name: str, value: bool) -> int:
    return int.from_bytes(CARD.write(_field(name).name, value).data)


def _lowest_bit(mask: int) -> int:
    return mask & -mask


FULL_SCALE = _field("voltage").counts
REAL_FULL_SCALE = float(FULL_SCALE)

INDEX_CONTROL = _record("output", "write").index
INDEX_VOLTAGE_SET, INDEX_CURRENT_SET, INDEX_POWER_SET = (
    _record(f"{name}_set", "write").index for name in QUANTITIES
)
INDEX_RATED_VOLTAGE, INDEX_RATED_CURRENT, INDEX_RATED_POWER = (
    _record(f"nominal_{name}", "read").index for name in QUANTITIES
)
SET_VALUES = _record("momentary_voltage_set", "read")
INDEX_SET_VALUES, LENGTH_SET_VALUES = SET_VALUES.index, SET_VALUES.length
ALARMS = _record("alarm1_code", "read")
INDEX_ALARMS, LENGTH_ALARMS = ALARMS.index, ALARMS.length
LENGTH_RATING = CARD.record(INDEX_RATED_VOLTAGE).length
LENGTH_WRITE = CARD.record(INDEX_CONTROL).length
LENGTH_LONGEST = max(record.length for record in CARD.records)

SEND_REMOTE_ON, SEND_REMOTE_OFF = _command("remote", True), _command("remote", False)
SEND_OUTPUT_ON, SEND_OUTPUT_OFF = _command("output", True), _command("output", False)
SEND_ACKNOWLEDGE = _command("acknowledge_alarms", True)

MASK_LOCATION, MASK_REGULATION = _mask("control_location"), _mask("regulation")
UNIT_LOCATION, UNIT_REGULATION = _lowest_bit(MASK_LOCATION), _lowest_bit(MASK_REGULATION)
LOCATION_REMOTE = _field("control_location").to_raw("remote")
MASK_OUTPUT, MASK_ALARM, MASK_MENU = _mask("output_state"), _mask("alarm_active"), _mask("menu_active")
MASK_POWER_REDUCED, MASK_AUTO_ON = _mask("power_reduced"), _mask("auto_on_armed")

#: The block's input for each cyclic word, with the field that marks the word.
CYCLIC_WORDS = {f"in_{name}": _field(name).name for name in QUANTITIES} | {"in_state": "control_location"}

# The block takes the words of these records in their order.
assert [_field(f"momentary_{name}_set").byte for name in QUANTITIES] == [0, 2, 4]
assert [_field(f"alarm{n}_{part}").byte for n in (1, 2, 3) for part in ("type", "code")] == [*range(6)]


def codes_of(name: str) -> str:
    """An enumeration, for a comment."""
    return ", ".join(f"{code} {text}" for code, text in _OBJECTS.field(name).codes.items())


def differences(model: Model) -> list[str]:
    """The fields that the block would get wrong on this model: a user's own list may place them elsewhere."""
    optional = {"momentary_power_set", "acknowledge_alarms", "power_reduced", "auto_on_armed"}

    def place(of: Model, name: str) -> tuple[object, ...]:
        field, item = of.objects.field(name), of.objects.object_of(name)
        return item.number, item.length, field.type, field.byte, field.mask, field.counts, field.reach

    return sorted(
        name
        for name in _used
        if (place(model, name) != place(CARD.model, name) if name in model.objects else name not in optional)
    )

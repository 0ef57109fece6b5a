"""Which values of a device the servers carry, which of them may be written, and the results of a command. No I/O."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import TypeVar

from fieldbus.errors import InputError, NotSupportedError
from fieldbus.objects.field import COMMON_NAMES, RATING_UNITS, Field
from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.values import is_described, own_name, polled_names

#: What topics, nodes and commands use themselves. A value of such a name is served with "_" behind it.
RESERVED = frozenset(
    (
        *("time", "times", "ages", "stale", "error", "errors", "id", "consent", "self"),
        *("online", "model", "last_refusal", "keepalive"),
    )
)

_T = TypeVar("_T")


class Status(StrEnum):
    """What became of a command. The order gives the result codes, so it must not change."""

    OK = "ok"
    READ_ONLY = "read_only"
    INVALID = "invalid"
    REFUSED = "refused"
    OFFLINE = "offline"
    OUTDATED = "outdated"
    DOUBLED = "doubled"
    RETAINED = "retained"
    FAILED = "failed"


#: The numbers that stand for a status and for a regulation mode, in the S7 mirror and in Modbus registers.
RESULTS = {status: code for code, status in enumerate(Status)}
REGULATIONS = {"CV": 1, "CC": 2, "CP": 3, "CR": 4}


class ServedValues:
    """The values of one entry of the plant. ``objects`` is None while its list is not known.

    Attributes:
        is_described: Whether only a description file tells what the device is.
        fields: Each value that is polled or may be written, by its key. For a supply or load, only those that
            the plant key ``values`` adds to the common ones.
        polled: The key of each of those that is polled, by the name in the list. Unknown names are among them.
        writable: The keys that the plant key ``writable`` lists, as far as the list can write them.
        uncommon: The keys that are those of common values by chance, such as a ``voltage`` in mV.
    """

    def __init__(self, entry: PlantDevice, objects: ObjectList | None):
        self._entry, self.objects = entry, objects
        self.is_described = is_described(entry)
        self.fields: dict[str, Field] = {}
        self.polled: dict[str, str] = {}
        self.writable: tuple[str, ...] = ()
        self._keys: dict[str, str] = {}
        if objects is not None:
            self._plan(objects)
        self.uncommon = frozenset(
            key
            for key, field in self.fields.items()
            if key in COMMON_NAMES and (field.unit != RATING_UNITS.get(key.removesuffix("_set")))
        )

    def _plan(self, objects: ObjectList) -> None:
        allowed = [own for name in self._entry.writable_names if (own := own_name(objects, name))]
        allowed = [name for name in allowed if objects.field(name).writable]
        polled = polled_names(objects, self._entry.values)
        if self.is_described:
            shown = (name for name in allowed if _shows_what_was_written(objects, name))
            polled = list(dict.fromkeys([*polled, *shown])) or _sign_of_life(objects)
        else:
            polled = [name for name in polled if name not in COMMON_NAMES]
        for name in dict.fromkeys([*polled, *allowed]):
            key = name
            while key in RESERVED or (key != name and objects.own_name(key) == key):
                key += "_"
            self._keys[name] = key
            if name in polled or self.is_described:
                with contextlib.suppress(NotSupportedError):
                    self.fields[key] = objects.field(name)
        self.polled = {name: self._keys[name] for name in polled}
        self.writable = tuple(dict.fromkeys(self._keys[name] for name in allowed))
        self._names = {key: name for name, key in self._keys.items()}

    @property
    def is_restricted(self) -> bool:
        """Whether only the names in ``writable`` may be written."""
        return self.is_described or bool(self._entry.writable_names)

    def name_of(self, key: str) -> str:
        """The list's name for a key, or for any other spelling. An unknown one stays as it is."""
        if self.objects is None:
            return key
        return self._names.get(key) or own_name(self.objects, key) or key

    def allows(self, key: str) -> bool:
        """Whether the plant's list of writable names lets a client write this value."""
        if not self.is_restricted or (
            key == "remote" and not self.is_described
        ):  # every command takes control
            return True
        if self.objects is None:
            return key.lower() in map(str.lower, self._entry.writable_names)
        return self._keys.get(self.name_of(key)) in self.writable

    def refusal(self, keys: Iterable[str]) -> str | None:
        """Why one of these values must not be written, and how to allow it. None if all may be."""
        entry = self._entry
        if (key := next((key for key in keys if not self.allows(key)), None)) is None:
            return None
        name = self.name_of(key)[:100]
        if self.objects is not None and self.objects.own_name(name) is None:
            allowed = ", ".join(self.writable) or "nothing"
            return (
                f"{entry.name} has no value {name!r}, so nothing was sent. Its 'writable' allows {allowed}."
            )
        if self.objects is not None and not self.objects.field(name).writable:
            return f"{entry.name}: {name} is read-only, so nothing was sent."
        listed = ", ".join(f'"{each}"' for each in (*entry.writable_names, name))
        is_blanket = entry.writable and not entry.writable_names
        why = (
            "writable = true is not enough for another vendor's device"
            if is_blanket
            else f"{name} is not writable"
        )
        return (
            f"{entry.name}: {why}, so nothing was sent. To allow it, give the device "
            f"writable = [{listed}] in the plant file."
        )

    def request(self, values: Mapping[str, _T]) -> dict[str, _T]:
        """The arguments of ``Device.set`` for a client's values. Raises ``InputError`` for one that appears twice."""
        names = [self.name_of(key) for key in values]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise InputError(f"{self._entry.name}: {twice} is given twice.")
        # Device.set has arguments of these names, and a described device takes its names in any case.
        spelled = [name.upper() if name in ("consent", "self") else name for name in names]
        return dict(zip(spelled, values.values(), strict=True))


def _shows_what_was_written(objects: ObjectList, name: str) -> bool:
    """A write-only entry does not, and reading a block of bytes may take a mailbox's answer away."""
    return objects.field(name).readable and objects.field(name).type != "bytes"


def _sign_of_life(objects: ObjectList) -> list[str]:
    """For a device with nothing to poll, any entry shows that it is there."""
    return [f.name for item in objects if not item.clears_on_read for f in item.fields if f.readable][:1]

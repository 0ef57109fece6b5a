"""A device's settings as a snapshot sees them: their sections, and how each is selected, read and written."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import ClassVar

from fieldbus.device.device import BaseDevice
from fieldbus.device.putting_back import afterwards
from fieldbus.errors import DeviceError, SafetyError
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject

Section = dict[str, Value]

_FIRST_APPLICATION_INDEX = 0x2000
_STATES = {"output", "remote"}


def kind_of(section: str) -> str:
    """``page`` for the section ``page.3``."""
    return section.partition(".")[0]


def number_of(section: str) -> int:
    """3 for the section ``page.3``, and 0 for a section without a number."""
    return int(section.partition(".")[2] or 0)


def kept(device: BaseDevice, values: Mapping[str, object]) -> contextlib.AbstractContextManager[None]:
    """Write these values once the block is over, however it ends."""
    return afterwards(lambda: device.set(consent=False, **values), f"{device.name}'s {', '.join(values)}")


class Settings:
    """The settings of any object list: each field that can be read and written, and is no state.

    A family whose devices have more, or that need an order of writing, names a subclass in ``Family.settings``.
    An object's ``scope`` in the list gives its kind of section. Whoever selects or writes has taken control and
    made sure that the output is off.

    Args:
        device: The connected device.
    """

    #: The sections that stand once, in the order in which they are written.
    sections: ClassVar[tuple[str, ...]] = ("settings", "communication")
    #: Those of them that the device may show only after ``select``.
    locked: ClassVar[tuple[str, ...]] = ()
    #: The kinds of section that have a number, each with the field that selects one.
    selectors: ClassVar[Mapping[str, str]] = {}
    #: The kinds whose selection overwrites the present settings.
    overwriting: ClassVar[tuple[str, ...]] = ()
    #: The settings that decide which others can be written. They are written last.
    modes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, device: BaseDevice):
        self.device = device

    def names(self, kind: str) -> list[str]:
        """The settings of one kind of section. States, such as the output, are never among them."""
        return [
            field.also if field.also and self.device.can_read(field.also) else field.name
            for item in self.device.model.objects
            if kind in self._kinds_of(item)
            for field in item.fields
            if field.readable and field.writable and not field.volatile
            if field.guard != "switches_on" and _STATES.isdisjoint((field.name, field.also))
        ]

    def _kinds_of(self, item: DeviceObject) -> tuple[str, ...]:
        if item.subindex is not None and item.number < _FIRST_APPLICATION_INDEX:
            return ("communication",)
        # Such an object shows the present settings, which need not be those of any stored section.
        return ("settings", item.scope) if item.scope in self.overwriting else (item.scope or "settings",)

    def visible(self) -> list[str]:
        """The sections that are worth reading without taking control."""
        return list(self.sections)

    def numbers(self, kind: str) -> range:
        """The numbers that this kind of section can have. Empty where the series or the link cannot select it."""
        if kind not in self.selectors or not self.device.can_write(self.selectors[kind]):
            return range(0)
        return range(int(self.device.field(self.selectors[kind]).maximum or 0) + 1)

    def can_select(self, section: str) -> bool:
        """Whether ``select`` works for this kind of section."""
        return bool(self.numbers(kind_of(section)))

    def selectable(self, settings: Mapping[str, Value] | None = None) -> list[str]:
        """The sections that the device has now, or once it holds ``settings``, and shows only after ``select``."""
        numbered = [f"{kind}.{number}" for kind in self.selectors for number in self.numbers(kind)]
        return [*numbered, *filter(self.can_select, self.locked)]

    def select(self, section: str) -> None:
        """Make the device show a section."""
        self.device.set(consent=False, **{self.selectors[kind_of(section)]: number_of(section)})

    def deselect(self, sections: Collection[str], selection: Mapping[str, Value]) -> None:
        """Undo ``select`` for these sections. ``selection`` has the earlier value of each selector."""
        if selection:
            self.enter_mode_for(selection)
            self.device.set(consent=False, **selection)

    def read(self, section: str) -> Section:
        """What the device shows now of a kind of section. An object that it refuses is left out."""
        names = filter(self.device.can_read, self.names(kind_of(section)))
        values: Section = {}
        for _, group in itertools.groupby(names, self.device.model.objects.object_of):
            try:
                values |= self.device.read(*group)
            except (DeviceError, SafetyError):
                if section in self.locked and not values:
                    break
        return values

    def make_writable(self, values: Section, present: Mapping[str, Value]) -> dict[str, str]:
        """Change or remove those of ``values`` that the device takes alone but not together.

        Returns:
            A remark for each name that was changed or removed.
        """
        return {}

    def write(self, section: str, values: Mapping[str, Value]) -> None:
        """Write values of a section in an order in which no limit or mode blocks one. A numbered one is selected."""
        self._write_values({name: value for name, value in values.items() if name not in self.modes})
        if modes := {name: values[name] for name in self.modes if name in values}:
            self.device.set(consent=False, **modes)

    def _write_values(self, values: Mapping[str, Value]) -> None:
        if values:
            with self.mode_for(values):
                self.device.set(consent=False, **values)

    def blocking_modes(self, names: Collection[str]) -> dict[str, tuple[Value, Value]]:
        """Each mode that blocks one of these values now, with its present setting and one that does not block."""
        return {}

    def _needs(self, names: Collection[str], condition: str) -> bool:
        return any(condition in self.device.model.objects.object_of(name).conditions for name in names)

    def enter_mode_for(self, names: Collection[str]) -> None:
        """Change to a mode that takes these values, and stay in it."""
        for mode, (_, needed) in self.blocking_modes(names).items():
            self.device.set(consent=False, **{mode: needed})

    @contextlib.contextmanager
    def mode_for(self, names: Collection[str]) -> Iterator[None]:
        """Be in a mode that takes these values, and then go back to the present one."""
        with contextlib.ExitStack() as stack:
            for mode, (present, needed) in self.blocking_modes(names).items():
                stack.enter_context(kept(self.device, {mode: present}))
                self.device.set(consent=False, **{mode: needed})
            yield

    @property
    def needs_storing(self) -> bool:
        """Whether the device forgets its settings at power-off, unless ``store`` is called."""
        return False

    def store(self) -> None:
        """Have the device keep its settings for the next power-on."""

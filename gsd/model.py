"""What a GSD file says, as typed data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fieldbus.errors import InputError, did_you_mean
from fieldbus.findings import Finding
from gsd.identifiers import Identifier

BAUD_RATES = {
    "9.6": 9600,
    "19.2": 19200,
    "31.25": 31250,
    "45.45": 45450,
    "93.75": 93750,
    "187.5": 187500,
    "500": 500000,
    "1.5M": 1500000,
    "3M": 3000000,
    "6M": 6000000,
    "12M": 12000000,
}


def fold(name: str) -> str:
    """A name without its case and spacing, for look-up."""
    return " ".join(name.casefold().split())


def spans_text(spans: Iterable[range]) -> str:
    """Ranges as a GSD file would list them."""
    return ", ".join(str(each.start) if len(each) == 1 else f"{each.start} to {each[-1]}" for each in spans)


def are_alike(modules: Sequence[Module]) -> bool:
    """Whether it makes no difference to the slave which of these modules is chosen."""
    return all((each.config, each.block) == (modules[0].config, modules[0].block) for each in modules)


class Keyword(NamedTuple):
    """One ``name = value`` line, spelled as in the file. An argument in brackets is part of the name."""

    name: str
    value: int | str
    line: int


@dataclass(frozen=True, slots=True)
class Parameter:
    """One ``ExtUserPrmData``. ``bits`` counts from the lowest bit of its ``size`` bytes."""

    number: int
    name: str
    type: str
    size: int
    bits: range
    default: int
    allowed: tuple[range, ...]
    text_number: int | None
    texts: Mapping[int, str]
    line: int

    def allows(self, value: int) -> bool:
        """Check a value against the file.

        Args:
            value: The raw value.

        Returns:
            Whether the file permits it.
        """
        return any(value in span for span in self.allowed)

    def fits(self, value: int) -> bool:
        """Check a value against the parameter's size.

        Args:
            value: The raw value.

        Returns:
            Whether its bits can hold it.
        """
        low = -(1 << len(self.bits) - 1) if self.type.startswith("Signed") else 0
        return low <= value < low + (1 << len(self.bits))


@dataclass(frozen=True, slots=True)
class ParameterBlock:
    """The station's or one module's share of Set_Prm: constant bytes, and parameters at their offsets.

    ``fault`` is a line of the file that could not be read, and without which the bytes are not certain.
    """

    constants: bytes = b""
    parameters: tuple[tuple[int, Parameter], ...] = ()
    fault: Finding | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class DiagnosisTexts:
    """Texts for the bits of a device block. Bit 0 is the lowest of the byte after the block's header."""

    bits: dict[int, str] = field(default_factory=dict)
    cleared_bits: dict[int, str] = field(default_factory=dict)
    areas: list[tuple[range, dict[int, str]]] = field(default_factory=list)

    def describe(self, data: bytes) -> list[str]:
        """Put a device's diagnosis block into words.

        Args:
            data: The block without its header.

        Returns:
            The texts that apply, in the order of their bits.
        """
        value, size = int.from_bytes(data, "little"), 8 * len(data)
        found = [(bit, text) for bit, text in self.bits.items() if value >> bit & 1]
        found += [
            (bit, text) for bit, text in self.cleared_bits.items() if bit < size and not value >> bit & 1
        ]
        for bits, texts in self.areas:
            text = texts.get(value >> bits.start & (1 << len(bits)) - 1)
            if text and bits.stop <= size:
                found.append((bits.start, text))
        return [text for _, text in sorted(found)]


@dataclass(frozen=True, slots=True)
class Module:
    """One ``Module``. ``reference`` is the number by which slot definitions name it."""

    name: str
    config: bytes
    identifiers: tuple[Identifier, ...]
    reference: int | None
    preset: bool
    info: str
    block: ParameterBlock
    channel_texts: Mapping[int, str]
    keywords: tuple[Keyword, ...]
    line: int

    @property
    def inputs(self) -> int:
        """Bytes from the slave to the master."""
        return sum(identifier.inputs for identifier in self.identifiers)

    @property
    def outputs(self) -> int:
        """Bytes from the master to the slave."""
        return sum(identifier.outputs for identifier in self.identifiers)


@dataclass(frozen=True, slots=True)
class Slot:
    """One ``Slot`` of the slot definition, with modules named by their reference numbers."""

    number: int
    name: str
    default: int
    allowed: tuple[range, ...]
    line: int

    def allows(self, reference: int | None) -> bool:
        """Check a module against this slot.

        Args:
            reference: The module's reference number.

        Returns:
            Whether the module may go here.
        """
        return reference is not None and any(reference in span for span in self.allowed)


@dataclass(frozen=True, slots=True)
class Limits:
    """The file's limits for one station, or the protocol's where it gives none. Sizes are in bytes."""

    modules: int
    inputs: int
    outputs: int
    data: int
    user_parameters: int
    diagnosis: int


@dataclass(frozen=True, slots=True)
class Dpv1:
    """A DP-V1 slave's acyclic services. Timeouts are in seconds."""

    class1: bool
    class1_max_data: int | None
    class1_timeout: float | None
    class2: bool
    class2_max_data: int | None
    class2_timeout: float | None
    alarms: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Gsd:
    """One GSD file.

    ``baud_rates`` maps each supported rate to its max Tsdr in bit times. ``min_slave_interval`` is in
    seconds. ``keywords`` holds every plain line outside the modules, whether we know it or not.
    ``findings`` has the lines that were left out or mended.
    """

    path: str
    ident: int
    vendor: str
    model: str
    revision: str
    hardware_release: str
    software_release: str
    order_number: str
    gsd_revision: int
    is_master: bool
    modular: bool
    first_slot: int
    sync: bool
    freeze: bool
    fail_safe: bool
    baud_rates: Mapping[int, int | None]
    min_slave_interval: float
    limits: Limits
    dpv1: Dpv1 | None
    modules: tuple[Module, ...]
    slots: tuple[Slot, ...]
    texts: Mapping[int, Mapping[int, str]]
    parameters: Mapping[int, Parameter]
    block: ParameterBlock
    diagnosis: DiagnosisTexts
    diagnosis_by_type: Mapping[int, DiagnosisTexts]
    channel_texts: Mapping[int, str]
    keywords: tuple[Keyword, ...]
    findings: tuple[Finding, ...] = ()

    def keyword(self, name: str) -> Keyword | None:
        """Find the line of a keyword.

        Args:
            name: The keyword, in any letter case.

        Returns:
            The last line with it, or None.
        """
        return next((each for each in reversed(self.keywords) if each.name.lower() == name.lower()), None)

    def get(self, name: str) -> int | str | None:
        """Find the value of a keyword.

        Args:
            name: The keyword, in any letter case.

        Returns:
            Its last value, or None.
        """
        found = self.keyword(name)
        return None if found is None else found.value

    def module(self, key: str | int) -> Module:
        """Find a module.

        Args:
            key: Its name, in any letter case and spacing, or its reference number.

        Returns:
            The module.

        Raises:
            InputError: There is no such module, or the key names different modules.
        """
        if isinstance(key, int):
            found = [module for module in self.modules if module.reference == key]
        else:
            found = [module for module in self.modules if module.name == key]
            found = found or [module for module in self.modules if fold(module.name) == fold(key)]
        if not found:
            hint = did_you_mean(str(key), (module.name for module in self.modules))
            raise InputError(f"there is no module {key!r}.{hint}", self.path)
        if not are_alike(found):
            lines = " and ".join(str(module.line) for module in found[:5])
            raise InputError(
                f"{key!r} names different modules, in lines {lines}. Pass one of 'modules' itself.",
                self.path,
            )
        return found[0]

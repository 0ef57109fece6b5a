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
    """One ``ExtUserPrmData``.

    Attributes:
        number: The number by which the station or a module refers to it.
        name: Its name.
        type: ``Bit``, ``BitArea``, or an integer type such as ``Unsigned8``.
        size: The number of bytes that it lies in.
        bits: Its bits, counted from the lowest bit of those bytes.
        default: Its raw value unless another one is chosen.
        allowed: The raw values that the file permits.
        text_number: The number of its ``PrmText``, or None.
        texts: The names of its raw values.
        line: The line of the file at which it begins.
    """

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
    """Texts for the bits of a device block. Bit 0 is the lowest of the byte after the block's header.

    Attributes:
        bits: The texts that apply while a bit is 1, by the bit's number.
        cleared_bits: The texts that apply while a bit is 0.
        areas: Groups of bits, each with the texts for its values.
    """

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
    """One ``Module``.

    Attributes:
        name: Its name.
        config: Its bytes in Chk_Cfg.
        identifiers: The identifiers in those bytes.
        reference: The number by which slot definitions name it, or None.
        preset: Whether the file marks it with ``Preset``.
        info: Its ``Info_Text``.
        block: Its share of the parameter bytes in Set_Prm.
        channel_texts: The texts for its channel diagnosis, by error type.
        keywords: Its plain ``name = value`` lines, whether we know them or not.
        line: The line of the file at which it begins.
    """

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

    Attributes:
        path: The file.
        ident: The ident number.
        vendor: Its ``Vendor_Name``.
        model: Its ``Model_Name``.
        revision: Its ``Revision``.
        hardware_release: Its ``Hardware_Release``.
        software_release: Its ``Software_Release``.
        order_number: Its ``OrderNumber``.
        gsd_revision: The version of the GSD format, or 0 if it gives none.
        is_master: Whether it describes a master.
        modular: Whether the station's modules can be chosen.
        first_slot: The number of the first module's slot.
        sync: Whether the slave has sync mode.
        freeze: Whether the slave has freeze mode.
        fail_safe: Whether the slave takes a telegram without data as the order to clear its outputs.
        baud_rates: Each supported rate in bit/s, with its max Tsdr in bit times, or None if that is not given.
        min_slave_interval: The shortest time between two cycles, in seconds.
        limits: The most modules and bytes that the station takes.
        dpv1: Its acyclic services, or None if it is not a DP-V1 slave.
        modules: The modules, in the order of the file.
        slots: The slot definition, which may be empty.
        texts: Each ``PrmText`` by its number.
        parameters: Each ``ExtUserPrmData`` by its number.
        block: The station's own share of the parameter bytes in Set_Prm.
        diagnosis: The texts for the device's diagnosis block.
        diagnosis_by_type: The texts for each DP-V1 status or alarm type.
        channel_texts: The texts for channel diagnosis, by error type.
        keywords: Every plain ``name = value`` line outside the modules, whether we know it or not.
        findings: The lines that were left out or mended.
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

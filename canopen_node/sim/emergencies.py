"""The errors of a simulated node: its EMCY frames, its error register and its error history."""

from __future__ import annotations

from collections.abc import Callable

from canopen_node import codec
from canopen_node.description import GENERIC_ERROR
from canopen_node.sim.entries import SimulatedEntries
from canopen_node.sim.parameters import ERROR_HISTORY, ERROR_REGISTER
from fieldbus.device.family import family_of
from fieldbus.objects.alarm import alarm_object

LOST_NODE, ID_COLLISION, PDO_LENGTH = 0x8130, 0x8150, 0x8210

# The bit of 1001h for current, voltage, temperature and communication, by the first digit of an emergency code.
_REGISTER_BITS = {2: 0x02, 3: 0x04, 4: 0x08, 8: 0x10}


class Emergencies:
    """The errors that have come since the last boot and are still active."""

    def __init__(self, entries: SimulatedEntries, send: Callable[[codec.Emergency], None]):
        self._entries, self._send = entries, send
        self._register_bits: dict[int, int] = {}  # by error code
        self._error_word = 0

    def set(self, code: int) -> None:
        """Report an error, unless it is already active."""
        if code not in self._register_bits:
            self._report(code)

    def clear(self, code: int) -> None:
        """End an error. The end of the last one is sent as code 0."""
        if self._register_bits.pop(code, None) is not None:
            register = self._update_register()
            if not self._register_bits:
                self._send(codec.Emergency(0, register))

    def report_raised(self) -> None:
        """Send the emergencies that a test has raised."""
        for raised in self._entries.take_emergencies():
            if raised.code:
                self._report(*raised)
            else:
                for code in list(self._register_bits):
                    self.clear(code)

    def report_error_word(self) -> None:
        """Send an emergency for each change of the device's error word."""
        device = self._entries.device
        if (item := alarm_object(device.objects)) is None:
            return
        data = device.read(item.number, item.subindex)
        before, self._error_word = self._error_word, int.from_bytes(data, "little")
        own_codes = family_of(device.objects).emergency_codes
        masks = dict.fromkeys([*own_codes.values(), GENERIC_ERROR], 0)
        for field in item.fields[1:]:  # the first bit only says that another is set
            masks[own_codes.get(field.name, GENERIC_ERROR)] |= field.mask
        for code, mask in masks.items():
            if self._error_word & mask & ~before:
                self._report(code, data if code == GENERIC_ERROR else b"")
            elif not self._error_word & mask:
                self.clear(code)

    def _report(self, code: int, detail: bytes = b"", bits: int | None = None) -> None:
        self._register_bits[code] = 0x01 | _REGISTER_BITS.get(code >> 12, 0) if bits is None else bits
        entries = self._entries
        history = [code | int.from_bytes(detail[:2], "little") << 16]
        count = min(entries.number((ERROR_HISTORY, 0)) or 0, 0xFE)
        history += [entries.number((ERROR_HISTORY, sub)) or 0 for sub in range(1, count + 1)]
        for sub, error in enumerate(history, 1):
            if entries.description.item((ERROR_HISTORY, sub)):
                entries.set_number((ERROR_HISTORY, sub), error)
                entries.set_number((ERROR_HISTORY, 0), sub)
        self._send(codec.Emergency(code, self._update_register(), detail))

    def _update_register(self) -> int:
        register = 0
        for bits in self._register_bits.values():
            register |= bits
        self._entries.set_number(ERROR_REGISTER, register)
        return register

"""The payload of Set_Prm."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fieldbus.errors import InputError

MAX_USER_PARAMETERS = 237
DPV1_ENABLE = 0x80
_ONE_MILLISECOND_BASE = 0x04
_FLAGS = {"lock": 0x80, "unlock": 0x40, "sync": 0x20, "freeze": 0x10}
_WATCHDOG_ON = 0x08


@dataclass(frozen=True, slots=True)
class SetPrm:
    """What a master tells a slave before data exchange.

    Attributes:
        ident: The ident number that the master expects.
        watchdog: The slave's watchdog in seconds, or None for off.
        user_data: The parameter bytes. On a DP-V1 slave, they start with the three DP-V1 status bytes.
        group: The groups for global control, one in each bit.
        min_tsdr: The bit times that the slave waits before it answers. With 0 it keeps its value.
        lock: Whether the slave is locked for other masters.
        unlock: Whether the slave is released for other masters.
        sync: Whether the master asks for sync mode.
        freeze: Whether the master asks for freeze mode.
        dpv1_slave: Whether the slave has DP-V1, so that its status bytes choose the watchdog's unit.
    """

    ident: int
    watchdog: float | None = None
    user_data: bytes = b""
    group: int = 0
    min_tsdr: int = 0
    lock: bool = True
    unlock: bool = False
    sync: bool = False
    freeze: bool = False
    dpv1_slave: bool = False

    @property
    def dpv1_enabled(self) -> bool:
        """Whether the master asks a DP-V1 slave for acyclic services."""
        return self.dpv1_slave and len(self.user_data) >= 3 and bool(self.user_data[0] & DPV1_ENABLE)

    def to_bytes(self) -> bytes:
        """Build the payload. The watchdog is rounded up to the next time that two factors can give.

        Returns:
            The seven standard bytes, then ``user_data``.

        Raises:
            InputError: A value is out of range, or ``user_data`` is too long.
        """
        limits = {"ident": 0xFFFF, "group": 0xFF, "min_tsdr": 0xFF}
        for name, limit in limits.items():
            if not 0 <= getattr(self, name) <= limit:
                raise InputError(f"{name} must be 0 to {limit}, not {getattr(self, name)}.")
        if len(self.user_data) > MAX_USER_PARAMETERS:
            raise InputError(f"Set_Prm holds {MAX_USER_PARAMETERS} user bytes, not {len(self.user_data)}.")
        status = sum(bit for name, bit in _FLAGS.items() if getattr(self, name))
        factors = (1, 1)
        if self.watchdog is not None:
            status |= _WATCHDOG_ON
            factors = _factors(self.watchdog, _unit_ms(self.user_data, self.dpv1_slave))
        return bytes([status, *factors, self.min_tsdr, *self.ident.to_bytes(2), self.group]) + self.user_data

    @classmethod
    def from_bytes(cls, data: bytes, *, dpv1_slave: bool = False) -> SetPrm:
        """Read a payload.

        Args:
            data: The payload of Set_Prm.
            dpv1_slave: Whether the slave has DP-V1, so that its status bytes choose the watchdog's unit.

        Returns:
            What the master has asked for.

        Raises:
            InputError: The payload is shorter than the seven standard bytes.
        """
        if len(data) < 7:
            raise InputError(f"Set_Prm has at least 7 bytes, not {len(data)}.")
        watchdog = data[1] * data[2] * _unit_ms(data[7:], dpv1_slave) / 1000
        return cls(
            ident=int.from_bytes(data[4:6]),
            watchdog=watchdog if data[0] & _WATCHDOG_ON else None,
            user_data=data[7:],
            group=data[6],
            min_tsdr=data[3],
            dpv1_slave=dpv1_slave,
            **{name: bool(data[0] & bit) for name, bit in _FLAGS.items()},
        )


def _unit_ms(user_data: bytes, dpv1_slave: bool) -> int:
    return 1 if dpv1_slave and user_data and user_data[0] & _ONE_MILLISECOND_BASE else 10


def _factors(seconds: float, unit_ms: int) -> tuple[int, int]:
    ticks = round(seconds * 1000 / unit_ms, 6)
    if not 1 <= ticks <= 255 * 255:
        raise InputError(
            f"the watchdog must be {unit_ms / 1000:g} to {255 * 255 * unit_ms / 1000:g} s, not {seconds:g}."
        )
    second = math.ceil(ticks / 255)
    return math.ceil(ticks / second), second

"""The messages and signals of a DBC while it is read. Later statements refer to them and add to them."""

from __future__ import annotations

from dataclasses import dataclass, field

from eds_dbc.dbc.model import EXTENDED, Signal

Attributes = dict[str, int | float | str]


@dataclass(slots=True, eq=False)
class SignalDraft:
    """``case`` is the number after the ``m`` of its own line. ``parent`` and ``ranges`` are from ``SG_MUL_VAL_``."""

    signal: Signal
    case: int | None
    attributes: Attributes = field(default_factory=dict)
    parent: SignalDraft | None = None
    ranges: tuple[range, ...] = ()
    ranges_line: int = 0


@dataclass(slots=True)
class MessageDraft:
    """``signals`` has them by the name that the file uses. ``lost`` names those whose line was not read."""

    name: str
    can_id: int
    extended: bool
    length: int
    senders: list[str]
    line: int
    comment: str = ""
    signals: dict[str, SignalDraft] = field(default_factory=dict)
    attributes: Attributes = field(default_factory=dict)
    lost: set[str] = field(default_factory=set)

    @property
    def number(self) -> int:
        """The ID as a DBC writes it."""
        return self.can_id | EXTENDED * self.extended

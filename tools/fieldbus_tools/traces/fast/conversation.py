"""The few frames whose meaning depends on those before them: parts of strings and of SDO transfers."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from fieldbus.events import Event
from fieldbus_tools.traces.templates import RowTemplates

Decode = Callable[[int, bytes], Sequence[Event]]
Said = tuple[int, bytes]  # ID and data

UNMARKED = 0

_LONGEST_REMEMBERED = 16
_MOST_REMEMBERED = 20_000


class Conversation:
    """One device's queries and replies, one of its strings, or one node's SDOs.

    Its frames bear one of two marks. An *opening* wipes the decoder's memory, so nothing before it matters.
    Of the *ordinary* frames after it, only the last does. So the decoder need not see most frames, and what
    follows an opening means the same each time.
    """

    def __init__(self, number: int, decode: Decode, *, is_sdo: bool = False):
        self.ordinary, self.opening = 2 * number, 2 * number + 1
        self.shared_opening: int | None = None  # the mark of a broadcast query
        self.is_sdo = is_sdo
        self.is_open = False  # the last frame needed the decoder, so an SDO confirmation may too
        self.position = -1
        self._decode = decode
        self._unheard: list[Said] = []
        self._since_opening: tuple[Said, ...] | None = ()
        self._meanings: dict[tuple[Said, ...], int] = {}

    def forget_meanings(self) -> None:
        """The templates is a new one."""
        self._meanings.clear()

    def restart(self, opening: Said) -> None:
        """Take note of an opening."""
        self._unheard, self._since_opening, self.is_open = [opening], (opening,), False

    def catch_up(self, marks: str, end: int, frame_at: Callable[[int], Said]) -> None:
        """Take note of the frames that matter before position ``end``."""
        start = self.position + 1
        opening = marks.rfind(chr(self.opening), start, end)
        if self.shared_opening:
            opening = max(opening, marks.rfind(chr(self.shared_opening), start, end))
        if opening >= 0:
            self.restart(frame_at(opening))
        if (ordinary := marks.rfind(chr(self.ordinary), max(start, opening), end)) >= 0:
            self._note(frame_at(ordinary))
        self.position = end

    def next_confirmation(self, marks: str) -> int:
        """Where the next ordinary frame is, if it needs the decoder because no opening comes first; or -1."""
        if not (self.is_sdo and self.is_open):
            return -1
        opening = marks.find(chr(self.opening), self.position + 1)
        return marks.find(chr(self.ordinary), self.position + 1, opening if opening >= 0 else None)

    def meaning(self, frame: Said, templates: RowTemplates, *, teaches: bool = False) -> int:
        """The meaning of the next frame. One that ``teaches`` the decoder something must really reach it."""
        self._note(frame)
        self.is_open = True
        if teaches:
            self._since_opening = None
        if self._since_opening in self._meanings and self._since_opening:
            return self._meanings[self._since_opening]
        meaning = templates.find(self._speak())
        if self._since_opening and len(self._meanings) < _MOST_REMEMBERED:
            self._meanings[self._since_opening] = meaning
        return meaning

    def _note(self, frame: Said) -> None:
        if len(self._unheard) > _LONGEST_REMEMBERED:
            self._speak()
        self._unheard.append(frame)
        if self._since_opening is not None:
            fits = len(self._since_opening) < _LONGEST_REMEMBERED
            self._since_opening = (*self._since_opening, frame) if fits else None

    def _speak(self) -> Sequence[Event]:
        events = [self._decode(*frame) for frame in self._unheard]
        self._unheard = []
        return events[-1]

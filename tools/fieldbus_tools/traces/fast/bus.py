"""The meaning of each frame of one bus, a column at a time."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fieldbus.plant.frame_shapes import Conversation, Frame, Layout, Shape, SplitValue
from fieldbus.plant.model import Bus, PlantFile
from fieldbus_tools.traces.fast.lookup import MAX_KEYS, Lookup
from fieldbus_tools.traces.fast.unfinished import Unfinished
from fieldbus_tools.traces.frames import MAX_STANDARD_ID, Column, Frames
from fieldbus_tools.traces.templates import NOTHING, Index, RowTemplates
from fieldbus_tools.traffic import CanTraffic

_NOT_OURS = MAX_STANDARD_ID + 1  # stands for the ID of an extended, remote, error or FD frame
_FIRST_WINDOW = 256
_LENGTH_BITS = 4


@dataclass(slots=True)
class _Cursor:
    """How far a conversation has come in a window. ``marks`` has a character for each frame, to search it fast."""

    openings: set[str] = field(default_factory=set)
    follower: str = "\uffff"
    position: int = -1

    def catch_up(
        self, conversation: Conversation, marks: str, end: int, frame_at: Callable[[int], Frame]
    ) -> None:
        """Give the conversation the frames that matter before position ``end``."""
        start, opening = self.position + 1, -1
        for mark in self.openings:
            opening = max(opening, marks.rfind(mark, start, end))
        if opening >= 0:
            conversation.restart(frame_at(opening))
        if (last := marks.rfind(self.follower, max(start, opening), end)) >= 0:
            conversation.add(frame_at(last))
        self.position = end

    def expect_confirmation(self, marks: str, waiting: list[int]) -> None:
        """In an open transfer, the next following frame needs the decoder, unless an opening comes first."""
        start, end = self.position + 1, len(marks)
        for mark in self.openings:
            if (opening := marks.find(mark, start, end)) >= 0:
                end = opening
        if (position := marks.find(self.follower, start, end)) >= 0:
            heapq.heappush(waiting, position)


class BusDecoder:
    """Takes the frames of one bus, in their order.

    Two look-ups find a frame's shape by its first bytes, and then its meaning by all bytes that are no
    plain number. The protocols' decoders run only for what has not been seen before.
    """

    def __init__(self, plant: PlantFile, bus: Bus):
        self.traffic = CanTraffic(plant, bus)
        self.unfinished = Unfinished()
        self._templates = RowTemplates(Index())
        self._window = MAX_KEYS
        self._shape_of, self._meaning_of = Lookup(), Lookup()
        self._cursors: defaultdict[Conversation, _Cursor] = defaultdict(_Cursor)
        self._splits: set[SplitValue] = set()
        self._mark_of: Index[object] = Index({((), None): 0})
        self._start_over()

    def _start_over(self) -> None:
        self._ids = [(decoder, decoder.ids) for decoder in self.traffic.decoders]
        self._head_masks = np.zeros(_NOT_OURS + 1, np.uint64)
        for decoder, ids in reversed(self._ids):
            self._head_masks[list(ids)] = np.array([decoder.head_mask(can_id) for can_id in ids], np.uint64)
        self._shape_of.clear()
        self._meaning_of.clear()
        self._known = [(Shape(), _NOT_OURS, 0)] * 2  # with ID and length; a tag is never 0
        self._constant, self._in_order, self._marks = [0, 0], [False, False], [0, 0]
        for conversation in (*self._cursors, *self._splits):
            conversation.meanings.clear()

    def meanings(self, frames: Frames, templates: RowTemplates) -> Column:
        """For each frame, the index of its meaning in the templates."""
        parts, done = [], 0
        while done < len(frames):
            if templates is not self._templates or max(self._shape_of.size, self._meaning_of.size) > MAX_KEYS:
                self._templates = templates
                self._start_over()
            window = frames[done : done + self._window]
            parts.append(self._until_remapped(window))
            done += len(parts[-1])
            # A remapping wastes the work on the rest of the window, and more of them are likely to follow.
            self._window = min(4 * self._window, MAX_KEYS) if len(parts[-1]) == len(window) else _FIRST_WINDOW
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _until_remapped(self, frames: Frames) -> Column:
        """The meanings up to and with the first frame that changes what later ones mean."""
        can_id = frames.can_id.astype(np.intp)
        can_id[frames.flags != 0] = _NOT_OURS
        tags = can_id << _LENGTH_BITS
        tags += np.minimum(frames.length, 9) + np.uint8(1)
        heads = frames.data & self._head_masks.take(can_id)
        shape = self._shape_of.find(tags.view(np.uint64), heads, self._new_shape)
        constant = frames.data & np.array(self._constant, np.uint64).take(shape)
        meaning = self._meaning_of.find(shape.view(np.uint64), constant, self._new_meaning)
        return meaning[: self._follow(frames, shape, meaning)]

    def _new_shape(self, tag: int, word: int) -> int:
        can_id, length = tag >> _LENGTH_BITS, tag % 2**_LENGTH_BITS - 1
        if length > 8 or (decoder := self.traffic.decoder_of(can_id)) is None:
            return 1
        shape = decoder.shape(can_id, head := word.to_bytes(8, "little")[:length])
        if shape.alone and shape.layout != Layout():
            shape = replace(shape, layout=shape.layout.checked(head, shape.alone))
        mark = self._mark_of[shape.opens, shape.follows]
        for conversation in shape.opens:
            self._cursors[conversation].openings.add(chr(mark))
        if shape.follows:
            self._cursors[shape.follows].follower = chr(mark)
        if shape.split:
            self._splits.add(shape.split)
        self._known.append((shape, can_id, length))
        self._constant.append(shape.layout.constant if shape.alone else 0)
        self._in_order.append(shape.alone is None or bool(shape.restarts))
        self._marks.append(mark)
        return len(self._known) - 1

    def _new_meaning(self, index: int, word: int) -> int:
        shape, _, length = self._known[index]
        if shape.alone is None:
            return NOTHING
        return self._templates.add(shape.alone(word.to_bytes(8, "little")[:length]), shape.layout.scales)

    def _follow(self, frames: Frames, shape_of: Column, meaning: Column) -> int:
        """Fill in the frames that need their past. Returns how many frames are settled."""
        marks = np.array(self._marks, "<u2").take(shape_of).tobytes().decode("utf-16-le")
        waiting: list[int] = np.flatnonzero(np.array(self._in_order).take(shape_of)).tolist()
        shapes, words, times, known = shape_of.data, frames.data.data, frames.time.data, self._known

        def frame_at(position: int) -> Frame:
            _, can_id, length = known[shapes[position]]
            return can_id, words[position].to_bytes(8, "little")[:length]

        for each, cursor in self._cursors.items():
            cursor.position = -1
            if each.is_transfer and each.is_open:
                cursor.expect_confirmation(marks, waiting)
        end, last, remapped = len(frames), -1, False
        while waiting and not remapped:
            if (position := heapq.heappop(waiting)) == last:
                continue
            last, shape, frame = position, known[shapes[position]][0], frame_at(position)
            if shape.restarts:
                self._restart(shape.restarts, frame)
            elif shape.split and shape.split.takes(frame[1]):
                meaning[position] = self._part(shape.split, frame, times[position])
            elif conversation := shape.conversation:
                (cursor := self._cursors[conversation]).catch_up(conversation, marks, position, frame_at)
                meaning[position] = found = conversation.meaning(
                    frame, self._templates.find, not shape.updates_mapping
                )
                if conversation.is_transfer:
                    cursor.expect_confirmation(marks, waiting)
                    self.unfinished.expire(conversation, times[position])
                    self.unfinished.note(conversation, times[position], self._templates.kinds[found], False)
                if remapped := self._has_remapped(shape):
                    end = position + 1
        for each, cursor in self._cursors.items():
            cursor.catch_up(each, marks, end, frame_at)
        if remapped:
            self._start_over()
        return end

    def _has_remapped(self, shape: Shape) -> bool:
        if shape.changes_shapes:
            shape.changes_shapes()
            return True
        return any(decoder.ids is not ids for decoder, ids in self._ids)

    def _restart(self, values: tuple[SplitValue, ...], frame: Frame) -> None:
        for value in values:
            value.restart(frame)
            self.unfinished.give_up(value)

    def _part(self, value: SplitValue, frame: Frame, time: float) -> int:
        if self.unfinished.expire(value, time):
            value.abandon()
        meaning = value.meaning(frame, self._templates.find)
        self.unfinished.note(value, time, self._templates.kinds[meaning], value.is_padding(frame[1]))
        return meaning

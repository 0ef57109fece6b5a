"""The meaning of each frame of one bus, a column at a time."""

from __future__ import annotations

import heapq

import numpy as np

from fieldbus import Plant
from fieldbus.ea.messages import is_part
from fieldbus.plant.model import Bus
from fieldbus_tools.traces.fast.conversation import Conversation, Said
from fieldbus_tools.traces.fast.lookup import MAX_KEYS, Lookup
from fieldbus_tools.traces.fast.shapes import NOT_OURS, Shape, Shapes
from fieldbus_tools.traces.fast.unfinished import Unfinished
from fieldbus_tools.traces.frames import Column, Frames
from fieldbus_tools.traces.templates import NOTHING, RowTemplates

_FIRST_WINDOW = 256
_LENGTH_BITS = 4


class BusDecoder:
    """Give it the frames of one bus, in order.

    Two look-ups find a frame's shape by its first bytes, and then its meaning by all bytes that are no
    plain number. The single-frame decoders run only for what has not been seen before.
    """

    def __init__(self, plant: Plant, bus: Bus):
        self.shapes = Shapes(plant, bus)
        self.unfinished = Unfinished()
        self._templates = RowTemplates()
        self._window = MAX_KEYS
        self._shape_of, self._meaning_of = Lookup(), Lookup()
        self._start_over()

    def _start_over(self) -> None:
        self._routes = self.shapes.canopen.routes
        self._head_masks = self.shapes.head_masks()
        self._shape_of.clear()
        self._meaning_of.clear()
        foreign = Shape(NOT_OURS, 0)
        self._known = [foreign, foreign]  # a tag is never 0
        self._constant, self._in_order, self._marks = [0, 0], [False, False], [0, 0]
        for conversation in (*self.shapes.conversations, *self.shapes.strings):
            conversation.forget_meanings()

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
            # One remapping is seldom alone, and each costs the work done on the rest of the window.
            self._window = min(4 * self._window, MAX_KEYS) if len(parts[-1]) == len(window) else _FIRST_WINDOW
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _until_remapped(self, frames: Frames) -> Column:
        """The meanings up to and with the first frame that changes what later ones mean."""
        can_id = frames.can_id.astype(np.intp)
        can_id[frames.flags != 0] = NOT_OURS
        tags = can_id << _LENGTH_BITS
        tags += np.minimum(frames.length, 9) + np.uint8(1)
        heads = frames.data & self._head_masks.take(can_id)
        shape = self._shape_of.find(tags.view(np.uint64), heads, self._new_shape)
        constant = frames.data & np.array(self._constant, np.uint64).take(shape)
        meaning = self._meaning_of.find(shape.view(np.uint64), constant, self._new_meaning)
        return meaning[: self._follow(frames, shape, meaning)]

    def _new_shape(self, tag: int, head: int) -> int:
        can_id, length = tag >> _LENGTH_BITS, tag % 2**_LENGTH_BITS - 1
        shape = self.shapes.shape(can_id, head.to_bytes(8, "little")[:length]) if length <= 8 else None
        if shape is None:
            return 1
        self._known.append(shape)
        self._constant.append(shape.layout.constant if shape.alone else 0)
        self._in_order.append(shape.alone is None or bool(shape.restarts))
        self._marks.append(shape.mark)
        return len(self._known) - 1

    def _new_meaning(self, index: int, word: int) -> int:
        shape = self._known[index]
        if shape.alone is None:
            return NOTHING
        events = shape.alone(word.to_bytes(8, "little")[: shape.length])
        return self._templates.add(events, shape.layout.scales)

    def _follow(self, frames: Frames, shape_of: Column, meaning: Column) -> int:
        """Fill in the frames that need their past. Returns how many frames are settled."""
        marks = np.array(self._marks, "<u2").take(shape_of).tobytes().decode("utf-16-le")
        waiting: list[int] = np.flatnonzero(np.array(self._in_order).take(shape_of)).tolist()
        shapes, words, times, known = shape_of.data, frames.data.data, frames.time.data, self._known

        def frame_at(position: int) -> Said:
            shape = known[shapes[position]]
            return shape.can_id, words[position].to_bytes(8, "little")[: shape.length]

        for talk in self.shapes.conversations:
            talk.position = -1
            _expect_confirmation(talk, marks, waiting)
        end, last, remapped = len(frames), -1, False
        while waiting and not remapped:
            if (position := heapq.heappop(waiting)) == last:
                continue
            last, shape, frame = position, known[shapes[position]], frame_at(position)
            if shape.restarts:
                for talk in shape.restarts:
                    talk.restart(frame)
                    self.unfinished.give_up(talk)
            elif shape.conversation is None or (shape.parts and is_part(frame[1][1:])):
                meaning[position] = self._string_part(shape, frame, times[position])
            else:
                talk = shape.conversation
                talk.catch_up(marks, position, frame_at)
                meaning[position] = talk.meaning(frame, self._templates, teaches=shape.teaches)
                _expect_confirmation(talk, marks, waiting)
                if talk.is_sdo:
                    self.unfinished.expire(talk, times[position])
                    self.unfinished.note(
                        talk, times[position], self._templates.kinds[meaning[position]], False
                    )
                if shape.starts_blocks:
                    self.shapes.in_blocks.add(talk)
                if remapped := shape.starts_blocks or self.shapes.canopen.routes is not self._routes:
                    end = position + 1
        for talk in self.shapes.conversations:
            talk.catch_up(marks, end, frame_at)
        if remapped:
            self._start_over()
        return end

    def _string_part(self, shape: Shape, frame: Said, time: float) -> int:
        """The meaning of a part of a reply's string, or of a frame that writes a string."""
        can_id, data = frame
        key = shape.parts or (can_id, data[0])
        if self.unfinished.expire(key, time):
            self.shapes.forget_parts(can_id, data[0], shape.parts)
        if shape.parts:
            meaning = shape.parts.meaning(frame, self._templates)
        else:
            meaning = self._templates.find(self.shapes.decode_write(can_id, data))
        self.unfinished.note(key, time, self._templates.kinds[meaning], not any(data[2:]))
        return meaning


def _expect_confirmation(talk: Conversation, marks: str, waiting: list[int]) -> None:
    if (position := talk.next_confirmation(marks)) >= 0:
        heapq.heappush(waiting, position)

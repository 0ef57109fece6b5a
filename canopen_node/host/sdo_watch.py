"""Watching a node's SDO traffic for a second client, a second node with its ID, and a silent bus."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from typing import cast

from canopen_node.codec import entry_in
from canopen_node.description import Description
from canopen_node.host.sdo_client import SdoChannel, SdoWatcher
from eds_dbc.dictionary.entry_names import Place
from fieldbus.links.answers import SECOND_ANSWER_TIME, AnswerCounter, is_constant
from fieldbus.links.connection import MissCounter
from fieldbus.links.link import Link

# The command specifier of an upload's first request, and of the reply to it.
_UPLOAD = 2
_EXPEDITED_WITH_SIZE = 0x03
# CiA 301's device type, name, hardware and software version, and identity.
_CONSTANT_INDICES = (0x1000, 0x1008, 0x1009, 0x100A, 0x1018)
_PROBED = ((0x1000, 0), (0x1018, 4), (0x1018, 2), (0x1008, 0))


class SdoWatch(SdoWatcher):
    """Gets each frame on the node's two SDO IDs from the link. ``bus`` tells the node's bus from other buses."""

    window = SECOND_ANSWER_TIME

    def __init__(
        self, link: Link, channel: SdoChannel, description: Callable[[], Description], bus: Hashable
    ):
        self._link, self._channel, self._description = link, channel, description
        self._missed = MissCounter()
        self._sent: bytes | None = None
        self._doubles_before_probe = 0
        self._constants: dict[Place, bool] = {}
        self.answers = AnswerCounter(link, self._label, self._query, time.sleep)
        self.answers.join((bus, "canopen", channel.node_id))
        channel.watcher = self

    def probe(self) -> bool:
        """As ``Link.probe_double_answers``."""
        known = self._description().name
        # Every node has the first entry. It is asked twice, since the line may double one answer.
        places = [place for place in _PROBED[1:] if known(place)]
        self._doubles_before_probe = self.count_doubles()
        try:
            return self.answers.probe([_PROBED[0], *places, _PROBED[0]])
        finally:
            self._channel.awaits_doubles = False

    def sending(self, frame: bytes) -> None:
        """We are about to send this request."""
        self._sent = frame

    def on_request(self, can_id: int, frame: bytes) -> None:
        """A request has come in from the bus."""
        if len(frame) != 8 or self._channel.is_in_blocks:
            return
        if frame[0] >> 5 == _UPLOAD:
            self.answers.asked(entry_in(frame))
        if frame == self._sent:  # some adapters echo our frames as if they were another's
            self._sent = None
        else:
            self._channel.note_other_client()

    def on_reply(self, frame: bytes) -> None:
        """A reply has come in from the bus."""
        if len(frame) != 8 or frame[0] >> 5 != _UPLOAD or self._channel.is_in_blocks:
            return
        place = entry_in(frame)
        unused = frame[0] >> 2 & 3 if frame[0] & _EXPEDITED_WITH_SIZE == _EXPEDITED_WITH_SIZE else 0
        self.answers.answered(place, frame[4 : 8 - unused], constant=self._constants.get(place, False))

    def count_doubles(self) -> int:
        return self._link.double_answers

    def asking(self, place: Place) -> None:
        if place not in self._constants:
            name = self._description().name(place) or ""
            self._constants[place] = place[0] in _CONSTANT_INDICES or is_constant(name)
        self.answers.asking(place)

    def differed(self, place: Place) -> None:
        if self._constants.get(place):
            self.answers.report_conflict(place)

    def answered(self) -> None:
        self._missed.reset()

    def missed(self) -> None:
        if self._missed.count_miss():
            self._link.reopen()

    def _label(self, key: Hashable) -> str:
        return self._description().label(cast(Place, key))

    def _query(self, key: Hashable) -> None:
        # Waiting between segments would let another client's request in, so wait only after a doubled answer.
        self._channel.awaits_doubles = self.count_doubles() > self._doubles_before_probe
        self._link.read_raw(*cast(Place, key))

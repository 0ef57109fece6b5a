"""Finds EA devices on a serial port."""

from __future__ import annotations

from fieldbus.ea.messages import NOMINAL_VOLTAGE, Message
from fieldbus.ea.serial.codec import Telegram, TelegramReader, encode_telegram
from fieldbus.ea.serial.link import BAUDRATES
from fieldbus.plant.scans import SerialProbe


def _nodes(answer: bytes) -> list[dict[str, int]]:
    """A gateway passes the broadcast on, so several nodes may answer. Each answer gives one entry."""
    nodes = [
        telegram.node
        for telegram in TelegramReader().feed(answer, ended=True)
        if isinstance(telegram, Telegram)
        and (telegram.message.kind, telegram.message.number) == ("reply", NOMINAL_VOLTAGE)
    ]
    return [{"node": node} for node in sorted(nodes)]


_QUERY = encode_telegram(Telegram(0, Message("query", NOMINAL_VOLTAGE), broadcast=True, expected=4))
PROBE = SerialProbe("ea+serial", BAUDRATES, "O", _QUERY, _nodes, tcp_scheme="ea+tcp")

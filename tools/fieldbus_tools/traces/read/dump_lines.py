"""One line as candump prints it, or as another program prints a frame to a terminal.

Each form is a pattern with the same group names, up to the start of the data. One function reads them all.
"""

from __future__ import annotations

import re

from fieldbus_tools.traces.frames import EXTENDED, FD, MAX_EXTENDED_ID, MAX_STANDARD_ID, REMOTE
from fieldbus_tools.traces.read.digits import BINARY
from fieldbus_tools.traces.read.fields import TIME, spaced_bytes, time_of, time_places, wrong_length
from fieldbus_tools.traces.read.lines import BadLineError, Line, Places, Span, error_line, make_frame
from fieldbus_tools.traces.read.terminal import PROMPT

Groups = dict[str, bytes | None]


def _pattern(*parts: bytes) -> re.Pattern[bytes]:
    return re.compile(b"".join(parts), re.IGNORECASE)


_START = rb"(?:%b|\^C|[>|])?\s*+" % PROMPT
_MOMENT = rb"(?:(?:(?P<date>\d{4}-\d\d-\d\d)[ T])?(?P<hours>\d\d?):(?P<minutes>\d\d):)?" + TIME
_STAMP = rb"\( *+" + _MOMENT + rb"\)\s++"
_ANY_STAMP = rb"(?:(?:[(\[] *+|(?=[\d-]{1,12}[.:]|\d{4}-))" + _MOMENT + rb"[)\]]?:?\s++)?"
_CHANNEL = rb"(?P<channel>[^\s(#;]\S{0,200})\s++"
_ANY_CHANNEL = rb"(?:(?P<channel>\w[\w./@-]{0,60}):?\s++)??"
_DIRECTION = rb"(?:[RT]X\s++(?:[B-]\s++[E-]\s++)?)?"
_COMPACT = (
    rb"(?P<id>[0-9A-F]{1,8})#(?:(?P<fd>#[0-9A-F])\.?)?"
    rb"(?:(?P<remote>R\d?)|(?P<data>(?:[0-9A-F]{2}\.?)*+))(?:_[0-9A-F])?"
    rb"(?:\s++[RT]x?)?\s*+(?:\^C\s*+|(?<=\s)(?:#|::|//).*)?$"
)
_LENGTH = rb"(?:\[ ?(?P<length>\d\d?)\]|\{(?P<dlc>[0-9A-F])\})(?P<remote>\s++(?:remote request|RTR))?"

LOGGED = _pattern(_START, _STAMP, _CHANNEL, _COMPACT)
PRINTED = _pattern(
    _START, rb"(?:", _STAMP, rb")?", _CHANNEL, _DIRECTION, rb"(?P<id>[0-9A-F]{3}|[0-9A-F]{8})\s++", _LENGTH
)
PYTHON_CAN = _pattern(
    rb"(?:[^#]{0,100}?\W)??Timestamp:\s*+" + TIME + rb"\s++ID:\s*+(?P<id>[0-9A-F]{1,8})\s++",
    rb"(?:(?P<bits>[01]{3})\s++|(?:S|(?P<extended>X))\s++(?:[RT]x\s++)?(?P<error>E\s++)?(?P<remote>R\s++)?",
    rb"(?P<fd>F\s++)?(?:BS\s++)?(?:EI\s++)?)DLC?:\s*+(?P<count>\d\d?)(?!\S)",
    rb"(?=(?:.{0,400}?\sChannel: (?P<channel>\S(?:.{0,200}\S)?))?)",
)
VIEWER = _pattern(
    rb"\s*+\d{1,12}\s++(?=\d+\.\d{6}\s)" + TIME,
    rb"\s++\d{1,12}\.\d{6}\s++0x(?P<id>[0-9A-F]{3}|[0-9A-F]{8})\s++(?P<count>\d\d?)(?!\S)",
)
WIRESHARK = _pattern(
    rb'[\s"]*+\d{1,12}[\s",]++' + _MOMENT + rb'[^\w]{1,80}CAN(?P<fd> ?FD)?[\s",]++\d{1,3}[\s",]++',
    rb"(?:STD|(?P<extended>XTD)|(?P<error>ERR)|(?P<remote>RTR)): 0x(?P<id>[0-9A-F]{8})\s*+",
    rb'(?P<remote_too>\(Remote Transmission Request\))?(?P<data>(?:[0-9A-F]{2} ?)*+)[\s"]*+$',
)
# These two also match what is left of a damaged line, so a file must show that it is written in them.
LOOSELY_LOGGED = _pattern(_START, _ANY_STAMP, _ANY_CHANNEL, _DIRECTION, rb"(?:0x)?", _COMPACT)
LOOSELY_PRINTED = _pattern(
    _START, _ANY_STAMP, _ANY_CHANNEL, _DIRECTION, rb"<?(?:0x)?(?P<id>[0-9A-F]{1,8})(?:>\s*+|:?\s++)", _LENGTH
)

_ERROR_FLAG = 0x20000000
_SWAPPED = re.compile(rb"\s++((?:[0-9A-Fa-f]{2}`)++[0-9A-Fa-f]{2})(?!\S)")
_BITS = re.compile(rb"\s++([01]{8}(?:[ `][01]{8})*+)(?!\S)")
_JOINED = re.compile(rb"\s++((?:[0-9A-Fa-f]{2}){2,64})(?!\S)")
_MORE = re.compile(rb" (?:[0-9A-Fa-f]{2}(?!\S)|\(\d)")


def read_match(match: re.Match[bytes]) -> Line:
    """The frame of a line that one of the patterns matched."""
    groups: Groups = match.groupdict()
    time, channel, number = time_of(match), groups.get("channel") or b"1", int(match["id"], 16)
    remote, extended, error = (bit == ord("1") for bit in groups.get("bits") or b"000")
    if number & _ERROR_FLAG or error or groups.get("error"):
        return error_line(time, channel)
    remote = bool(remote or groups.get("remote") or groups.get("remote_too"))
    data, first, stride, unread = (b"", 0, 3, ()) if remote else _data(match, groups)
    is_fd = bool(groups.get("fd")) or len(groups.get("length") or b"") == 2
    if len(data) > 8 and not is_fd and match.re is LOGGED:
        raise BadLineError(f"{len(data)} bytes are too many for a classic CAN frame")
    if "extended" in groups:
        extended = bool(extended or groups["extended"])
    else:
        extended = len(match["id"]) > (3 if match.re is LOGGED else 4)
    flags = EXTENDED * extended | REMOTE * remote | FD * (is_fd or len(data) > 8)
    frame = make_frame(time, channel, number & MAX_EXTENDED_ID, flags, data)
    if number != frame.can_id or time < 0:
        return Line(time, frame)
    by_id = not extended and number > MAX_STANDARD_ID
    numbers = re.finditer(rb"\d+", match.string[: match.start("seconds")]) if match.re is WIRESHARK else ()
    counters = tuple(found.span() for found in numbers)
    places = Places(*time_places(match), match.span("id"), first, stride, unread=unread, counters=counters)
    return Line(time, frame, places._replace(id_tells_kind=by_id))


def _data(match: re.Match[bytes], groups: Groups) -> tuple[bytes, int | None, int, tuple[Span, ...]]:
    """The bytes; where they start, if they can be read in columns; their stride; and the text after them."""
    if "data" in groups:
        text = match["data"].rstrip()
        data = bytes.fromhex(text.replace(b".", b"").decode())
        if len(text) == 2 * len(data):
            return data, match.start("data"), 2, ()
        return data, match.start("data") if len(set(text[2::3])) == 1 == len(text) % 3 - 1 else None, 3, ()
    line, start = match.string.removesuffix(b"^C"), match.end()
    dlc = groups.get("dlc")
    count = min(int(dlc, 16), 8) if dlc else int(groups.get("count") or match["length"])
    first: int | None
    if count and (found := _BITS.match(line, start)) and (count != 4 or len(found[1]) > 8):
        data = bytes(int(word, 2) for word in re.split(rb"[ `]", found[1]))
        (first, end), stride = found.span(1), BINARY
    elif count and (found := _SWAPPED.match(line, start) or _JOINED.match(line, start)):
        data = bytes.fromhex(found[1].replace(b"`", b"").decode())
        (first, end), stride = found.span(1), 3 if b"`" in found[1] else 2
    else:
        found, stride = None, 3
        data, first, end = spaced_bytes(line, start, count)
    if len(data) != count or _MORE.match(line, end):
        raise wrong_length(count, "more" if len(data) == count else len(data))
    if found and b"`" in found[1]:  # candump -S prints the last byte first
        data, first, stride = data[::-1], first if count <= 8 else None, -stride
    # Characters (candump -a) or another program's signals may follow. python-can puts the channel there.
    is_free = match.re is not PYTHON_CAN and line[end : end + 2] in (b"  ", b" :", b" '")
    return data, first, stride, ((end + 2, len(line)),) if is_free else ()

"""What a terminal adds to a program's output: colours, prompts, commands and the echo of Ctrl+C."""

from __future__ import annotations

import re

# "pi@rig:~ $", "(env) [me@rig logs]#", "~/logs$" and "PS C:\logs>"
PROMPT = (
    rb"(?:\(\S{1,40}\) )?(?:\[?[\w.-]{1,40}@[\w.-]{1,60}[^$#%>\n]{0,200}[$#%>]|[~/][^\s$#]{0,200} ?[$#]"
    rb"|(?:PS )?[A-Z]:\\[^>\n]{0,200}>)"
)

_ESCAPE = re.compile(rb"\x1b(?:\[[0-9;?]{0,30}[A-Za-z]|\][^\x07\n]{0,300}\x07|\(B)")
_COLOURS_AT_ONCE = 16
_NO_OUTPUT = re.compile(
    rb"\s*+(?:\^[CZ])*+\s*+(?:$|[#;$%]|//|```|~~~|\.\.\.|\[\.\.\.\]|\xe2\x80\xa6|\xe2\x9e\x9c|\xe2\x9d\xaf"
    rb"|Script (?:started|done)|(?:> )?(?:sudo +)?(?:\./)?(?:candump|cansend|cangen|ip link|python3?) |"
    + PROMPT
    + rb")"
)


def as_plain_text(text: bytes) -> bytes:
    """The same lines without escape sequences, and without the no-break spaces of web pages and mail."""
    if b"\xc2" in text:
        text = text.replace(b"\xc2\xa0", b" ")
    # A log has few different ones, and replacing each is much quicker than a search by pattern.
    for _ in range(_COLOURS_AT_ONCE):
        if b"\x1b" not in text or not (found := _ESCAPE.search(text)):
            return text
        text = text.replace(found[0], b"")
    return _ESCAPE.sub(b"", text)


def is_no_output(line: bytes) -> bool:
    """Whether a line is empty, a comment, a prompt or a typed command."""
    return bool(_NO_OUTPUT.match(line))

"""What the sources in all three languages have in common."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from importlib import resources

from profibus_dpv1.plc.program import Program

SECTIONS = {"input": "VAR_INPUT", "output": "VAR_OUTPUT", "static": "VAR"}
LIBRARY = "ea_blocks"
ORIGIN = "Made by fieldbus export. Change the plant file and export again, rather than edit this."
RESTART = "TRUE in the first scan after the CPU has started"


def real(value: float) -> str:
    """A REAL constant, which must have a decimal point."""
    digits, mark, exponent = f"{value:.9g}".partition("e")
    return f"{digits if '.' in digits else f'{digits}.0'}{mark}{exponent}"


def indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


def listed(lines: Iterable[str], end: str) -> list[str]:
    """Parameters, one a line."""
    *others, last = indented(lines)
    return [*(f"{line}," for line in others), last + end]


def adapter_code(suffix: str) -> list[str]:
    """The part of the adapter that is written separately for each language."""
    return resources.files(__package__).joinpath(f"adapters/records.{suffix}").read_text("ascii").splitlines()


def ratings(program: Program) -> list[str]:
    """A line for each device, with the ratings that its code is scaled by."""
    return [f"dev_{each.identifier} is {each.title}, rated {each.ratings}." for each in program.stations]


def preface(program: Program, suffix: str) -> list[str]:
    """The comment at the head of a line's source."""
    return [
        ORIGIN,
        f"It needs {LIBRARY}.{suffix}. Call {program.block_name} once in every scan.",
        *ratings(program),
        *program.notes,
    ]

"""Finding a switch-off in the words of ``fieldbus set``, and carrying it out before anything else is looked at."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import click

from fieldbus.device.switching_off import OrdinaryOutputError, asks_off, may_be_on
from fieldbus.errors import FieldbusError
from fieldbus.plant.lenient import load_for_switching_off
from fieldbus.plant.model import PlantFile
from fieldbus_tools.cli._output import remark
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, is_url
from fieldbus_tools.commissioning.writing import switch_off_target
from fieldbus_tools.stopping import orderly_stop


def words_ask_off(words: Sequence[str]) -> bool:
    """Whether the words say ``output=off``, even with spaces around the sign or with other words stuck to it."""
    for index, word in enumerate(words):
        is_text = word.strip().lower().startswith("user_text")
        parts = re.split(r"[\s=:;]+|,(?![0-9])", word.strip().lstrip("-"))
        following = re.split(r"[\s=]+", " ".join(words[index + 1 : index + 3]).strip(" ="))[:1]
        parts = [part.strip("'\"") for part in parts if part]
        if not is_text and asks_off(zip(parts, [*parts[1:], *following], strict=False)):
            return True
    return False


class OffFirstCommand(click.Command):
    """A command that carries out ``output=off`` even if it cannot parse its options."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = list(args)
        try:
            return super().parse_args(ctx, args)
        except click.UsageError:
            if words_ask_off(words):
                with orderly_stop(), contextlib.suppress(OrdinaryOutputError):
                    _switch_off_despite_usage(words)
            raise


def _switch_off_despite_usage(words: list[str]) -> None:
    plant, others = DEFAULT_PLANT, []
    rest = iter(words)
    for word in rest:
        if word in ("-p", "--plant"):
            plant = Path(next(rest, plant))
        elif attached := re.fullmatch(r"(?:--plant=|-p)(.+)", word):
            plant = Path(attached[1])
        elif not word.startswith("-"):
            others.append(word)
    names: Sequence[str] = ()
    if others and not is_url(others[0]):
        with contextlib.suppress(FieldbusError):
            names = list(load_for_switching_off(plant, PlantFile)[0].devices)
    # A word before TARGET may be the value of an unknown option.
    target = next((word for word in others if is_url(word) or word in names), None)
    if target is None:
        remark(f"warning: {may_be_on('TARGET', 'it is neither a URL nor a device of the plant file.')}")
        return
    switch_off_target(target, plant, None).close()
    remark(f"{target} has been switched off, and no other value was written.")

"""The steps of ``fieldbus set``. Each ``say`` is called with a remark for the user."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from fieldbus import Device
from fieldbus.connecting import Connector
from fieldbus.device.access import source_of
from fieldbus.device.switching_off import MAY_BE_ON, may_be_on
from fieldbus.errors import FieldbusError, InputError, UnconfirmedError
from fieldbus.files import exists, read_bytes
from fieldbus.links.address import Trace
from fieldbus.links.link import Link
from fieldbus.objects.field import Value
from fieldbus.plant.lenient import load_for_switching_off
from fieldbus.plant.model import PlantFile
from fieldbus_tools.commissioning.control import inherited_set_values
from fieldbus_tools.commissioning.targets import connector_of, is_url
from fieldbus_tools.values import parse_value, spelling_for

Say = Callable[[str], None]

_STAYS_REMOTE = "{} stays in remote control until you set remote=off."
_HOLD_CHECK = 0.2


def switch_off_target(target: str, plant: Path, trace: Trace | None) -> Link:
    """Switch a TARGET off without identifying it, and return its open link.

    A mistake in the plant file does not stop the switch-off if the target's own address is valid.
    The mistake is raised afterwards.
    """
    try:
        connector, mistake = _connector_despite_mistakes(target, plant, trace)
        link = connector.switch_off()
    except InputError as error:
        if MAY_BE_ON not in str(error):
            error.add_note(may_be_on(target, "nothing was sent to it."))
        raise
    if mistake is None:
        return link
    link.close()
    mistake.add_note(f"{target} has been switched off, and no other value was written.")
    raise mistake


def _connector_despite_mistakes(
    target: str, plant: Path, trace: Trace | None
) -> tuple[Connector, InputError | None]:
    if is_url(target) or not exists(plant):
        return connector_of(target, plant, trace, with_limits=False), None
    loaded, mistake = load_for_switching_off(plant, PlantFile)
    try:
        return Connector.of_entry(loaded, loaded.device(target), trace), mistake
    except InputError as error:
        raise mistake or error from None


def say_if_remote(link: Link, say: Say) -> None:
    """After a request that only switches off, for which the device is not identified at all."""
    objects = link.objects
    if objects and "remote" in objects and (state := source_of(link, objects, "remote")):
        with contextlib.suppress(FieldbusError):
            if link.read(state, ["remote"])["remote"]:
                say(_STAYS_REMOTE.format(link.address.label))


def _parse(device: Device, name: str, text: str) -> Value:
    if text.startswith("@") and device.field(name).type == "bytes":
        return read_bytes(Path(text[1:])).hex()
    if "%" in text and not device.model.objects.needs_consent:
        device.family.playback(device).check_percent(name)
    return parse_value(device.field(name), text)


def checked_values(device: Device, texts: Mapping[str, str]) -> dict[str, Value]:
    """The values that the user has typed, once the device's ranges and limits allow them all."""
    texts = {spelling_for(device.model.objects, name): text for name, text in texts.items()}
    return device.check(**{name: _parse(device, name, text) for name, text in texts.items()})


def write(device: Device, values: dict[str, Value], consent: bool, say: Say) -> dict[str, Value]:
    """Take control and write. Returns what the device holds of these values."""
    was_on = "output" not in values and device.peek("output")
    takes_control = device.can_write("remote") and values != {"remote": False}
    written = device.set(consent=consent, **values | ({"remote": True} if takes_control else {}))
    held = dict(written.values)
    if blind := [name for name in written.unconfirmed if not device.field(name).readable]:
        say(
            f"{device.name}: {', '.join(blind)} was sent, but is unconfirmed, because it cannot be read back."
        )
    if takes_control and values.get("remote") is False:
        held |= device.set(remote=False).values
    elif takes_control:
        say(_STAYS_REMOTE.format(device.name))
    if values.get("output") is True and device.has_output:
        with contextlib.suppress(FieldbusError):  # the request is done, whatever becomes of this remark
            if earlier := inherited_set_values(device, values):
                say(f"{device.name} is on, and uses the set values that it had before: {earlier}.")
    elif was_on and not device.peek("output"):
        say(f"warning: {device.name}'s output was on, and has gone off. Read its alarms.")
    return {name: held[name] for name in values if name in held}


def temporary_values(device: Device, names: Collection[str]) -> dict[str, str]:
    """Those of the names that hold only while we are connected, each with what happens afterwards."""
    object_of = device.model.objects.object_of
    endings = {name: device.link.after_closing(object_of(device.field(name).name)) for name in names}
    return {name: ending for name, ending in endings.items() if ending}


def hold_values(device: Device, held: dict[str, Value], seconds: float | None, say: Say) -> None:
    """Say what happens to such values when the command ends, and keep them for ``seconds``."""
    if not (temporary := temporary_values(device, held)):
        return
    ending = next(iter(temporary.values()))
    if seconds is None:
        say(
            f"{device.name} holds these values only while a master keeps sending them. When this command ends, "
            f"which is now, {ending}. To keep them for longer, give --hold, as in --hold 10s."
        )
        return
    say(
        f"{device.name} holds these values for {seconds:g} s, or until Ctrl-C. Then the command ends, and {ending}."
    )
    deadline = time.perf_counter() + seconds
    while (left := deadline - time.perf_counter()) > 0:
        time.sleep(min(left, _HOLD_CHECK))
        found = device.read(*temporary)
        if lost := [name for name in temporary if found[name] != held[name]]:
            raise UnconfirmedError(
                f"{device.name} no longer holds {', '.join(lost)}. It was not written again."
            )

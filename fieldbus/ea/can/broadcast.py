"""One frame for several EA devices, under the same rules as a write to each."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from fieldbus.device.device import BaseDevice
from fieldbus.ea.can.codec import encode_frames
from fieldbus.ea.can.link import EaCanLink
from fieldbus.ea.link import STATE
from fieldbus.ea.messages import Message
from fieldbus.errors import FieldbusError, InputError, NotSupportedError
from fieldbus.links.link import Link
from fieldbus.links.priority import switching_off
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject


def broadcast_off(link: Link) -> None:
    """Tell all who share this link's broadcast ID to switch off, with no check before or after."""
    if isinstance(link, EaCanLink) and link.objects:
        item = link.objects.object_of("output")
        with switching_off():
            link.broadcast(item, item.encode({"output": False}))


def broadcast(devices: Sequence[BaseDevice], values: Mapping[str, object]) -> None:
    """Check the values for each device, send each of them in one frame, and read them back from each device."""
    link = devices[0].link
    if not isinstance(link, EaCanLink):
        raise NotSupportedError(f"{devices[0].name}: {link.title} has no broadcast.")
    for device in devices:
        device.check(**values)
    with contextlib.ExitStack() as stack:
        for device in devices:
            stack.enter_context(device.locked())
            stack.enter_context(device._access.request())
            stack.enter_context(device.off_on_error())
        requests = [each._writer.plan(each.check(**values), consent=False)[1] for each in devices]
        plans = [
            list(device._writer.rules.steps(device._access, own))
            for device, own in zip(devices, requests, strict=True)
        ]
        frames = [[(item.number, item.encode(step)) for item, step in plan] for plan in plans]
        for device, own in zip(devices, frames, strict=True):
            if own != frames[0]:
                raise InputError(
                    "a broadcast carries percent of each device's rating, so these values cannot reach "
                    f"both {devices[0].name} and {device.name} in one frame. Set each device separately."
                )
        for steps, (_, data) in zip(zip(*plans, strict=True), frames[0], strict=True):
            for device, request, (_, step) in zip(devices, requests, steps, strict=True):
                device._writer.prepare(step, request)
            for device, (_, step) in zip(devices, steps, strict=True):
                device._access.require_writable()
                device._writer.count_switching_on(step)
            with _off_behind(link, *steps[0]):
                link.broadcast(steps[0][0], data)
                for device, (_, step) in zip(devices, steps, strict=True):
                    device._access.confirm({name: step[name] for name in step if device.can_read(name)})


@contextlib.contextmanager
def _off_behind(link: EaCanLink, item: DeviceObject, step: Mapping[str, Value]) -> Iterator[None]:
    """If switching on fails, switch all off with one frame, before each device is switched off by itself.

    A stalled transmit queue may have no room for a frame to each, and a silent device would delay the others.
    """
    if not step.get("output") or link.ids.broadcast is None:
        yield
        return
    (off,) = encode_frames(Message("write", item.number, item.encode({"output": False})), is_string=False)
    try:
        with link.hub.switching_on((link.ids.broadcast, off), lambda: link.read_raw(STATE, None)):
            yield
    except BaseException:
        with contextlib.suppress(FieldbusError):
            broadcast_off(link)
        raise

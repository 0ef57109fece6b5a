"""A live plant with all that the page shows of it."""

from __future__ import annotations

import concurrent.futures
import functools
import io
import secrets
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Self

from fieldbus import Plant
from fieldbus.clock import unix_time
from fieldbus.errors import InputError
from fieldbus.links.reporting import log
from fieldbus_tools.live import LivePlant, State, require_all_off
from fieldbus_tools.web import cards
from fieldbus_tools.web.controls import Answer, Controls
from fieldbus_tools.web.telegrams import TelegramLog
from fieldbus_tools.web.trends import Trend

#: Seconds after which "all outputs off" reports, even if a device has yet to answer.
OFF_PATIENCE = 15.0


class Panel:
    """Polls a plant within a ``with``. At its end, what it has switched on goes off, unless ``leave_on``."""

    def __init__(self, plant: Plant, *, writable: bool = False, leave_on: bool = False, title: str = ""):
        self.plant = plant
        self.writable = writable
        self.title = title or plant.path.name
        self.telegrams = TelegramLog(plant)
        self._live = LivePlant(plant, trace=self.telegrams.trace)
        if not self._live:
            raise InputError("no device can be reached: none is on a bus or has a url.", plant.path)
        self._leave_on = leave_on
        self._run = secrets.token_hex(4)
        self._controls = {name: Controls(device, self.telegrams) for name, device in self._live.items()}
        self._trends = {name: Trend() for name in self._live}
        self._all_off: tuple[int, dict[str, Future[Answer]]] = (0, {})
        self._live.subscribe(self._notice)

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            if self.writable and not self._leave_on:
                self._switch_off_ours()
        finally:
            self._live.close()

    def _switch_off_ours(self) -> None:
        self.writable = False
        for controls in self._controls.values():
            controls.times_off += 1  # voids a request to switch on that still waits
        ours = {name: each.switch_off() for name, each in self._controls.items() if each.switched_on}
        results = _await_results(ours)
        for result in results:
            if result["off"]:
                log.warning("%s was switched on from the panel, and is now switched off.", result["device"])
            else:
                log.error("%s: ITS OUTPUT MAY STILL BE ON: %s", result["device"], result["message"])
        require_all_off([result["device"] for result in results if not result["off"]])

    def _notice(self, state: State) -> None:
        self._trends[state.name].add(state)
        self._controls[state.name].notice(state)
        live = self._live[state.name]
        if live.entry.bus and live.device and (hub := getattr(live.device.link, "hub", None)):
            self.telegrams.listen_to(live.entry.bus, hub)

    def controls(self, name: str) -> Controls:
        """The device of this name."""
        if name not in self._controls:
            raise InputError(f"the panel has no device {name[:100]!r}.")
        return self._controls[name]

    def state(self) -> Answer:
        """Every device as it was last seen."""
        devices = [
            cards.card_of(each.live) | {"alarms": each.alarms, "times_off": each.times_off}
            for each in self._controls.values()
        ]
        count, futures = self._all_off
        return {
            "plant": self.title,
            "run": self._run,
            "writable": self.writable,
            "devices": devices,
            "all_off": {"count": count, "results": [_result(*each) for each in futures.items()]},
        }

    def trends(self, names: Iterable[str], seconds: float) -> Answer:
        known = dict.fromkeys(self.controls(name).live.name for name in names)
        devices = [{"name": name, "points": self._trends[name].points(seconds)} for name in known]
        return {"seconds": seconds, "devices": devices}

    def objects(self, name: str) -> Answer:
        live = self.controls(name).live
        if live.device is None:
            raise InputError(f"{name} has not answered yet, so its objects are not known.")
        return {"fields": cards.fields_of(live.device, live.served)}

    def switch_all_off(self) -> Answer:
        """Switch all supplies and loads off at once. ``state`` has the results that come too late for the answer."""
        futures = {
            name: each.switch_off() for name, each in self._controls.items() if each.live.is_supply_or_load
        }
        self._all_off = (count := self._all_off[0] + 1, futures)
        others = [name for name in self._controls if name not in futures]
        results = _await_results(futures)
        return {"results": results, "unswitchable": others, "count": count, "time": unix_time()}

    @functools.cached_property
    def files(self) -> dict[str, bytes]:
        """What ``fieldbus export`` writes."""
        from fieldbus_tools.exporting import export

        if not any(entry.bus or entry.analog is not None for entry in self.plant.devices.values()):
            return {}
        with tempfile.TemporaryDirectory() as folder:
            return {path.name: path.read_bytes() for path in export(self.plant.path, Path(folder))}

    def archive(self) -> bytes:
        """All of ``files`` as one ZIP."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in self.files.items():
                archive.writestr(name, data)
        return buffer.getvalue()


def _result(name: str, future: Future[Answer]) -> Answer:
    """How switching one output off went. ``off`` is None while that is open."""
    if not future.done():
        return {"device": name, "off": None, "message": "has not yet confirmed that it is off"}
    if error := future.exception():
        return {"device": name, "off": False, "message": str(error).removeprefix(name).lstrip(": ")}
    return {"device": name, "off": future.result()["confirmed"], "message": future.result()["message"]}


def _await_results(futures: Mapping[str, Future[Answer]]) -> list[Answer]:
    concurrent.futures.wait(futures.values(), OFF_PATIENCE)
    results = [_result(name, future) for name, future in futures.items()]
    return [result | {"off": bool(result["off"])} for result in results]

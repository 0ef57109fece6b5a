"""``/metrics`` for Prometheus, and ``/health``."""

from __future__ import annotations

import dataclasses
import json
import socket
import socketserver
from collections.abc import Iterable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler

from fieldbus_tools.bridge.adapter import ProtocolAdapter, cannot_listen
from fieldbus_tools.bridge.commands import Commands
from fieldbus_tools.bridge.settings import ServerAddress
from fieldbus_tools.live import ServedValues, State

_GAUGES = {
    "voltage": ("voltage_volts", "Actual voltage."),
    "current": ("current_amperes", "Actual current."),
    "power": ("power_watts", "Actual power."),
    "voltage_set": ("voltage_set_volts", "Voltage set value."),
    "current_set": ("current_set_amperes", "Current set value."),
    "power_set": ("power_set_watts", "Power set value."),
    "output": ("output_on", "1 while the output is on."),
    "remote": ("remote", "1 in remote control."),
    "alarm_active": ("alarm_active", "1 while an alarm stands."),
}
_NOT_FINITE = {"nan": "NaN", "inf": "+Inf", "-inf": "-Inf"}
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def _family(name: str, about: str, labels: str, rows: Iterable[tuple[object, ...]]) -> Iterator[str]:
    """Each row is the labels' texts, and then the number."""
    yield f"# HELP fieldbus_{name} {about}"
    yield f"# TYPE fieldbus_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for *texts, number in rows:
        pairs = (
            f'{k}="{str(text).translate(_ESCAPES)}"' for k, text in zip(labels.split(), texts, strict=True)
        )
        yield f"fieldbus_{name}{{{','.join(pairs)}}} {int(number) if isinstance(number, bool) else number}"


def _served_numbers(state: State, served: ServedValues) -> Iterator[tuple[object, ...]]:
    for key, field in served.fields.items():
        if isinstance(value := state.values.get(key), int | float) and not state.is_stale(key):
            yield state.name, key, field.unit, _NOT_FINITE.get(str(value), value)


def metrics(commands: Commands, adapters: Mapping[str, ProtocolAdapter]) -> str:
    """Prometheus' text format. A stale value is left out, since Prometheus would stamp it as fresh."""
    live = commands.live
    states = [device.state for device in live.values()]
    fresh = [state for state in states if not state.stale]
    families = [
        _family("up", "1 while the device answers.", "device", ((s.name, not s.stale) for s in states)),
        *(
            _family(name, about, "device", [(s.name, s.values[key]) for s in fresh if key in s.common])
            for key, (name, about) in _GAUGES.items()
        ),
        _family(
            "regulation",
            "1 for the present regulation.",
            "device mode",
            ((s.name, s.values["regulation"], 1) for s in fresh if "regulation" in s.common),
        ),
        _family(
            "value",
            "A value from a description file or from the plant key values, in its own unit.",
            "device value unit",
            (row for state in fresh for row in _served_numbers(state, live[state.name].served)),
        ),
        _family(
            "last_reading_timestamp_seconds",
            "When the device last answered.",
            "device",
            ((s.name, s.time) for s in states if s.time),
        ),
        _family(
            "value_age_seconds",
            "Seconds since this value was read.",
            "device value",
            ((s.name, name, age) for s in states for name, age in s.ages().items()),
        ),
        _family("readings_total", "Polls answered.", "device", ((d.name, d.readings) for d in live.values())),
        _family(
            "failures_total", "Polls that failed.", "device", ((d.name, d.failures) for d in live.values())
        ),
        _family(
            "commands_total",
            "Commands, by outcome.",
            "device status",
            ((*key, count) for key, count in commands.counts.copy().items()),
        ),
        _family(
            "watchdog_trips_total",
            "How often a commanding client fell silent.",
            "device",
            ((name, watchdog.trips) for name, watchdog in commands.watchdogs.items()),
        ),
        _family(
            "protocol_up",
            "1 while the protocol is served.",
            "protocol",
            ((name, adapter.health.error is None) for name, adapter in adapters.items()),
        ),
    ]
    return "".join(f"{line}\n" for family in families for line in family)


def health(commands: Commands, adapters: Mapping[str, ProtocolAdapter]) -> dict[str, object]:
    """``down`` if a protocol or every device is; ``degraded`` if some device is."""
    devices = {name: device.state.error for name, device in commands.live.items()}
    protocols = {name: adapter.health.error for name, adapter in adapters.items()}
    is_down = any(protocols.values()) or all(devices.values())
    return {
        "status": "down" if is_down else "degraded" if any(devices.values()) else "ok",
        "protocols": {name: error or "ok" for name, error in protocols.items()},
        "devices": {name: error or "ok" for name, error in devices.items()},
    }


class HttpAdapter(ProtocolAdapter):
    def __init__(self, address: ServerAddress, commands: Commands, adapters: Mapping[str, ProtocolAdapter]):
        super().__init__("HTTP", commands)
        self._address, self._adapters = address, adapters

    def _answer(self, path: str) -> tuple[int, str, str]:
        if path == "/metrics":
            return 200, "text/plain; version=0.0.4; charset=utf-8", metrics(self._commands, self._adapters)
        if path == "/health":
            report = health(self._commands, self._adapters)
            return 503 if report["status"] == "down" else 200, "application/json", json.dumps(report) + "\n"
        return 404, "text/plain", "There are /metrics and /health.\n"

    def start(self) -> str:
        answer, address = self._answer, self._address

        class Handler(BaseHTTPRequestHandler):
            timeout = 10

            def do_GET(self) -> None:
                status, kind, text = answer(self.path.partition("?")[0])
                body = text.encode(errors="replace")
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, format: str, *arguments: object) -> None:
                """A scrape is no news."""

        class Server(socketserver.ThreadingTCPServer):
            address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            daemon_threads, timeout = True, 0.1
            # On Windows this option would let a second bridge take the port.
            allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")

            def handle_error(self, request: object, client_address: object) -> None:
                """Nor is a scraper that hangs up."""

        try:
            self._server = Server((address.host, address.port), Handler)
        except OSError as error:
            raise cannot_listen(address, "--http", error) from error
        self.health.up()
        self._thread.start()
        return str(dataclasses.replace(address, port=self._server.server_address[1]))

    def _run(self) -> None:
        with self._server:
            while not self._closing.is_set():
                self._server.handle_request()

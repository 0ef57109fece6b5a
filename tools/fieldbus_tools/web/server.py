"""The panel's HTTP server, and its checks of token, Host and Origin."""

from __future__ import annotations

import contextlib
import json
import logging
import re
import secrets
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import parse_qs, quote

from fieldbus import Plant, load_plant
from fieldbus.errors import FieldbusError, InputError, LinkError
from fieldbus.files import StrPath
from fieldbus_tools.broken_json import without_doubles
from fieldbus_tools.web import routes
from fieldbus_tools.web.controls import Answer
from fieldbus_tools.web.panel import Panel

LOOPBACK = "127.0.0.1"
MAX_BODY = 16 * 1024

_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_ANY_ADDRESS = ("0.0.0.0", "::")
_log = logging.getLogger("fieldbus")


@contextlib.contextmanager
def serve_panel(
    plant: Plant | StrPath,
    *,
    allow_write: bool = False,
    leave_on: bool = False,
    host: str = LOOPBACK,
    port: int = 0,
    token: str = "",
    names: Iterable[str] = (),
    title: str = "",
) -> Iterator[str]:
    """Serve the web panel for as long as a ``with`` block lasts. This waits for no device.

    Args:
        plant: A ``Plant``, or the path of its file.
        allow_write: Show controls. Without it, the panel only reads.
        leave_on: At the end, leave on what was switched on from the panel. By default that is switched off.
        host: The address to listen on. ``0.0.0.0`` lets other computers in.
        port: The port. 0 takes a free one.
        token: 16 to 200 letters, digits, ``-`` and ``_``. By default a new one is made.
        names: Further host names that browsers may use.
        title: The page's title. By default, the plant file's name.

    Yields:
        The address to open, with its token.

    Raises:
        InputError: The plant or the token is wrong, or the port is taken.
        NoAnswerError: At the end, an output could not be switched off, and may still be on.
    """
    plant = plant if isinstance(plant, Plant) else load_plant(plant)
    panel = Panel(plant, writable=allow_write, leave_on=leave_on, title=title)
    server = PanelServer(panel, host, port, token, names)
    if not str(server.server_address[0]).startswith(("127.", "::1")):
        _log.warning(
            "other computers can reach the web panel at this computer's IP address. The connection is not "
            "encrypted, so anyone who can read the network's traffic can read the token."
        )
    with server.serving() as url:
        yield url


class PanelServer(socketserver.ThreadingTCPServer):
    """Listens at once, and answers within ``serving``. ``names`` are further host names that browsers may use."""

    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share a port
    request_queue_size = 64

    def __init__(
        self, panel: Panel, host: str = LOOPBACK, port: int = 0, token: str = "", names: Iterable[str] = ()
    ):
        if token and not re.fullmatch(r"[A-Za-z0-9_-]{16,200}", token):
            raise InputError("a token has 16 to 200 letters, digits, '-' and '_'.")
        if not host.strip():
            raise InputError("the host is empty. Give 127.0.0.1, or 0.0.0.0 for every network.")
        self.panel = panel
        self.token = token or secrets.token_urlsafe(24)
        self.host = host
        self.names = {name.lower() for name in ("localhost", host, *names)} - {*_ANY_ADDRESS}
        self.assets = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, UnicodeError, TypeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot listen on {host}, port {port}: {reason}. Choose another with --port."
            ) from error

    @property
    def url(self) -> str:
        """The address to open, with its token."""
        host = LOOPBACK if self.host in _ANY_ADDRESS else f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.server_address[1]}/?token={self.token}"

    @contextlib.contextmanager
    def serving(self) -> Iterator[str]:
        """Poll the plant and answer requests. Gives ``url``."""
        with self, self.panel:
            threading.Thread(
                target=self.serve_forever, args=(0.05,), name="fieldbus web", daemon=True
            ).start()
            try:
                yield self.url
            finally:
                self.shutdown()
                self.token = secrets.token_urlsafe(24)  # connections that are still open end here too

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            _log.exception("the panel failed on a request")


def _parse_body(payload: bytes) -> routes.Body:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(body := json.loads(payload or b"{}", object_pairs_hook=without_doubles), dict):
            return body
    raise InputError("the request's body must be a JSON object.")


class _RefusedError(Exception):
    def __init__(self, status: HTTPStatus, message: str):
        super().__init__(message)
        self.status = status


class _Handler(BaseHTTPRequestHandler):
    server: PanelServer
    protocol_version = "HTTP/1.1"
    server_version, sys_version = "fieldbus", ""
    timeout = 30
    disable_nagle_algorithm = True

    def log_message(self, format: str, *args: object) -> None:
        """A request's line may hold the token."""

    def do_GET(self) -> None:
        self._handle(self._get)

    def do_POST(self) -> None:
        self._handle(self._post)

    def _handle(self, method: Callable[[str, routes.Query], None]) -> None:
        path, _, query = self.path.partition("?")
        try:
            self._check_host_and_origin()
            method(path, parse_qs(query))
        except _RefusedError as error:
            self.close_connection = True  # its body may be unread
            self._send_error(path, error.status, error)
        except InputError as error:
            self._send_error(path, HTTPStatus.BAD_REQUEST, error)
        except FieldbusError as error:
            status = HTTPStatus.BAD_GATEWAY if isinstance(error, LinkError) else HTTPStatus.CONFLICT
            self._send_error(path, status, error)

    def _check_host_and_origin(self) -> None:
        """A page from elsewhere can reach this port under its own name, or send requests from its origin."""
        host = self.headers.get("Host", "").lower()
        name = re.sub(r":\d{1,5}$", "", host).strip("[]")
        reached_at = self.connection.getsockname()[0].removeprefix("::ffff:")
        if name != reached_at and name not in self.server.names:
            message = (
                "The web panel does not accept this host name. Use its IP address, or start it with --name."
            )
            raise _RefusedError(HTTPStatus.FORBIDDEN, message)
        if self.headers.get("Origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}"):
            raise _RefusedError(HTTPStatus.FORBIDDEN, "The panel takes requests only from its own page.")

    def _check_token(self, query: routes.Query) -> None:
        given = self.headers.get("Authorization", "").removeprefix("Bearer ") or query.get("token", [""])[0]
        if not secrets.compare_digest(given.encode(errors="replace"), self.server.token.encode()):
            message = "The token is missing or wrong. Open the address that fieldbus printed when it started."
            raise _RefusedError(HTTPStatus.FORBIDDEN, message)

    def _get(self, path: str, query: routes.Query) -> None:
        folder, _, name = path.rpartition("/")
        is_asset = folder == "/static" and name in self.server.assets
        if not is_asset:  # the page's own code is no secret
            self._check_token(query)
        if is_asset or path == "/":
            asset = self.server.assets[name or "index.html"]
            self._send(HTTPStatus.OK, _TYPES[asset.suffix], asset.read_bytes())
        elif folder == "/api" and name in routes.GETS:
            self._send_answer(routes.GETS[name](self.server.panel, query))
        else:
            raise _RefusedError(HTTPStatus.NOT_FOUND, "There is no such page.")

    def _post(self, path: str, query: routes.Query) -> None:
        self._check_token({})  # only by header, which no form of another site can set
        name = path.removeprefix("/api/")
        if name in routes.WRITES and not self.server.panel.writable:
            raise _RefusedError(HTTPStatus.FORBIDDEN, "The panel is read-only. Start it with --allow-write.")
        route = routes.READS.get(name) or routes.WRITES.get(name)
        if route is None:
            raise _RefusedError(HTTPStatus.NOT_FOUND, "There is no such request.")
        payload = self._payload()
        try:
            body = _parse_body(payload)
        except InputError as error:
            routes.switch_off_despite(error, self.server.panel, name, payload)
            raise
        self._send_answer(route(self.server.panel, body))

    def _payload(self) -> bytes:
        length = self.headers.get("Content-Length", "0")
        if "Transfer-Encoding" in self.headers or not re.fullmatch("[0-9]{1,12}", length):
            raise _RefusedError(HTTPStatus.LENGTH_REQUIRED, "The request needs a Content-Length.")
        if int(length) > MAX_BODY:
            raise _RefusedError(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"A request has {MAX_BODY} bytes at most."
            )
        return self.rfile.read(int(length))

    def _send_answer(self, answer: Answer | routes.Download, status: HTTPStatus = HTTPStatus.OK) -> None:
        if isinstance(answer, routes.Download):
            disposition = f"attachment; filename*=UTF-8''{quote(answer.name, safe='', errors='replace')}"
            self._send(status, "application/octet-stream", answer.data, disposition)
        else:
            self._send(status, "application/json", json.dumps(answer).encode())

    def _send_error(self, path: str, status: HTTPStatus, error: Exception) -> None:
        message = " ".join([str(error), *getattr(error, "__notes__", [])])
        if path.startswith("/api/"):
            self._send_answer({"error": message}, status)
        else:
            self._send(status, "text/plain; charset=utf-8", f"{message}\n".encode())

    def _send(self, status: HTTPStatus, kind: str, data: bytes, disposition: str = "inline") -> None:
        self.send_response(status)
        own = {"Content-Type": kind, "Content-Length": str(len(data)), "Content-Disposition": disposition}
        for name, value in (
            _HEADERS | own | ({"Connection": "close"} if self.close_connection else {})
        ).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

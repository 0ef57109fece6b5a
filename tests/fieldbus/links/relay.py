"""A TCP relay on loopback that can hold back what a client sends, as a network does that has stalled."""

import contextlib
import re
import socket
import threading


class Relay:
    """Stands between a client and the server that a URL names. ``url`` leads through it."""

    def __init__(self, url, *, before_reply=b""):
        port = re.search(r"127\.0\.0\.1(?:::|[:,]|&port=)(\d+)", url)
        self._server = "127.0.0.1", int(port[1])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"{url[: port.start(1)]}{self._listener.getsockname()[1]}{url[port.end(1) :]}"
        self._before_reply = before_reply
        #: What each connection's client has sent.
        self.sent = []
        #: The connection on which these bytes come holds them back, with all that follows, until ``release``.
        self.stall_at = None
        self._held = {}
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for each in (self._listener, *self._sockets):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def release(self):
        """Deliver what was held back, and return it."""
        for server, data in self._held.items():
            server.sendall(data)
        return b"".join(self._held.values())

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, server = self._listener.accept()[0], socket.create_connection(self._server)
                self._sockets += [client, server]
                self.sent.append(bytearray())
                for each in (client, server):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._ask, args=(client, server, self.sent[-1]), daemon=True).start()
                threading.Thread(target=self._answer, args=(client, server), daemon=True).start()

    def _ask(self, client, server, record):
        with contextlib.suppress(OSError):
            while data := client.recv(4096):
                record += data
                if self.stall_at and self.stall_at in data:
                    self.stall_at, self._held[server] = None, bytearray()
                if server in self._held:
                    self._held[server] += data
                else:
                    server.sendall(data)
        if server not in self._held:
            with contextlib.suppress(OSError):
                server.shutdown(socket.SHUT_RDWR)

    def _answer(self, client, server):
        prefix = b""  # nothing comes before the reply to the request for a connection
        with contextlib.suppress(OSError):
            while data := server.recv(4096):
                client.sendall(prefix + data)
                prefix = self._before_reply

"""A strict device behind a serial device server on loopback. The telegram is that of section 1.8 of the guide."""

import contextlib
import socketserver
import threading

from tests.strict_devices.devices import Refusal, require

QUERY, ANSWER, SEND, FROM_PC, BROADCAST = 0x40, 0x80, 0xC0, 0x10, 0x20
BAD_CHECKSUM, BAD_DELIMITER, WRONG_NODE = 0x03, 0x04, 0x06


def telegram(kind, node, number, data):
    body = bytes([kind | len(data) - 1, node, number]) + data
    return body + sum(body).to_bytes(2)


def answer(device, node, request):
    """The reply to one telegram. A write that is taken has none."""
    delimiter, addressed, number = request[:3]
    try:
        require(sum(request[:-2]) == int.from_bytes(request[-2:]), BAD_CHECKSUM)
        require(delimiter & FROM_PC and delimiter & QUERY, BAD_DELIMITER)
        require(delimiter & BROADCAST or addressed == node, WRONG_NODE)
        if delimiter & SEND == QUERY:
            return telegram(ANSWER, node, number, device.query(number, (delimiter & 0x0F) + 1))
        device.send(number, request[3:-2])
    except Refusal as refusal:
        return telegram(SEND, node, 0xFF, bytes(refusal.args))
    return b""


@contextlib.contextmanager
def served(device, node=1):
    """Serve the device, and give its URL."""

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            with contextlib.suppress(ConnectionError):
                while first := self.rfile.read(1):
                    size = 4 + ((first[0] & 0x0F) + 1 if first[0] & SEND == SEND else 0)
                    if len(rest := self.rfile.read(size)) == size:
                        self.wfile.write(answer(device, node, first + rest))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"ea+tcp://127.0.0.1:{server.server_address[1]}?settle=0&timeout=5"
        finally:
            server.shutdown()

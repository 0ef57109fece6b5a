"""A device that is only a list of (sent, answered) pairs, on a real socket."""

import contextlib
import socket
import struct
import threading

import fieldbus
from fieldbus.ea.serial.codec import telegram_length


def telegram(text):
    """Hex bytes with their checksum added."""
    data = bytes.fromhex(text)
    return (data + sum(data).to_bytes(2)).hex(" ")


def _identity(model, name, node):
    """What connecting may ask, by object number."""
    objects = {0: name.encode() + b"\0", 19: b"\x00\x01", 80: b"\x60\x00"}
    ratings = (model.nominal.voltage, model.nominal.current, model.nominal.power, 16)
    objects |= {number: struct.pack(">f", value) for number, value in enumerate(ratings, 2)}
    objects |= {37: struct.pack(">f", 10), 57: struct.pack(">f", 400)}
    return {
        n: telegram(f"{0x7F + len(data):02X} {node:02X} {n:02X} {data.hex()}") for n, data in objects.items()
    }


@contextlib.contextmanager
def scripted(model, *pairs, node=1, calls_itself=None, options=""):
    """A connected device. All but its identification must follow the script, to its end."""
    script, wrong = list(pairs), []
    identity = _identity(fieldbus.find_model(model), calls_itself or model, node)

    def serve(listener):
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as stream:
            while first := stream.read(1):
                request = first + stream.read(telegram_length(first[0]) - 1)
                if script and request == bytes.fromhex(script[0][0]):
                    connection.sendall(bytes.fromhex(script.pop(0)[1]))
                elif len(request) == 5 and request[2] in identity:
                    connection.sendall(bytes.fromhex(identity[request[2]]))
                else:
                    wrong.append(request.hex(" "))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, args=(listener,), daemon=True)
        thread.start()
        with fieldbus.connect(f"ea+tcp://127.0.0.1:{listener.getsockname()[1]}?settle=0&{options}") as device:
            yield device
        thread.join()
    assert (wrong, script) == ([], [])

"""A Modbus client of a few lines, which takes its addresses from the exported register map."""

import csv
import socket
import struct
from urllib.parse import urlsplit

from fieldbus_tools.exporting import export


def exported_map(plant_path):
    folder = plant_path.parent / "out"
    export(plant_path, folder)
    with (folder / "modbus-registers.csv").open(encoding="utf-8-sig", newline="") as file:
        return {(row["device"], row["name"]): row for row in csv.DictReader(file)}


def words(*numbers):
    """An int is one register, and a float two."""
    return b"".join(struct.pack(">f" if isinstance(each, float) else ">H", each) for each in numbers)


class Master:
    def __init__(self, url, rows, device="psu1"):
        self.port, self.rows, self.device = urlsplit(url).port, rows, device
        self.socket = socket.create_connection(("127.0.0.1", self.port), 30)

    def reconnect(self):
        """As a client does that connects for each request. The server has seen the end when this returns."""
        self.socket.shutdown(socket.SHUT_WR)
        assert self.socket.recv(1) == b""
        self.socket.close()
        self.socket = socket.create_connection(("127.0.0.1", self.port), 30)
        return self

    def send(self, pdu, unit=1):
        self.socket.sendall(struct.pack(">HHHB", 7, 0, len(pdu) + 1, unit) + pdu)

    def receive(self):
        data = b""
        while len(data) < (size := 6 if len(data) < 6 else 6 + int.from_bytes(data[4:6])):
            data += self.socket.recv(size - len(data)) or self._closed()
        return data[7:]

    def _closed(self):
        raise ConnectionError

    def ask(self, pdu, unit=1):
        self.send(pdu, unit)
        return self.receive()

    def address(self, name):
        return int(self.rows[self.device, name]["address"])

    def read(self, name):
        is_float = self.rows[self.device, name]["type"] == "float32"
        answer = self.ask(struct.pack(">BHH", 3, self.address(name), 1 + is_float))
        return struct.unpack(">f" if is_float else ">H", answer[2:])[0]

    def request(self, name, *numbers, shift=0):
        data = words(*numbers)
        return (
            struct.pack(">BHHB", 16, self.address(f"command.{name}") + shift, len(data) // 2, len(data))
            + data
        )

    def write(self, name, *numbers, shift=0):
        """From this command register on. Returns the exception code, or 0."""
        answer = self.ask(self.request(name, *numbers, shift=shift))
        return answer[1] if answer[0] & 0x80 else 0

    def cycle(self, name, *numbers, times=10):
        return {self.write(name, *numbers) for _ in range(times)}

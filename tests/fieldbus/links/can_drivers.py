"""Stand-ins for what lies below python-can's real back ends: a controller, Linux's socket, and PCAN's library."""

import errno
import json
import os
import socket
import struct
import threading
import time
from collections import deque

import can
from can.interfaces.pcan import basic, pcan
from can.interfaces.socketcan import constants, socketcan

_FRAME = struct.Struct("=IB3x8s")


class Controller:
    """A transmit queue in front of a virtual bus. While the plug is out, it keeps its frames."""

    def __init__(self, channel, room=10, frame_time=0.001):
        self.room, self.is_plugged, self.pull_at = room, True, None
        self.waiting, self.sent, self.refused, self.receivers = deque(), [], 0, []
        self._frame_time, self._bus = frame_time, can.Bus(channel, "virtual")
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def offer(self, can_id, data):
        with self._lock:
            if self.pull_at == (can_id, data):
                self.is_plugged, self.pull_at = False, None
            if len(self.waiting) >= self.room:
                self.refused += 1
                return False
            self.waiting.append((can_id, data))
            return True

    def flush(self):
        with self._lock:
            self.waiting.clear()

    def _run(self):
        while not self._ended.wait(self._frame_time):
            with self._lock:
                if self.is_plugged and self.waiting:
                    can_id, data = self.waiting[0]
                    self._bus.send(can.Message(arbitration_id=can_id, data=data, is_extended_id=False))
                    self.sent.append(self.waiting.popleft())
            for frame in iter(lambda: self._bus.recv(0), None):
                for receive in list(self.receivers) if self.is_plugged else ():
                    receive(frame.arbitration_id, bytes(frame.data))

    def close(self):
        self._ended.set()
        self._thread.join()
        self._bus.shutdown()


class CanSocket:
    """A raw CAN socket. Its queue belongs to the interface, and outlives it."""

    def __init__(self, controller):
        self._controller, self._frames = controller, deque()
        self._ours, self._kernel = socket.socketpair()
        self.fileno = self._ours.fileno
        controller.receivers.append(self.receive)

    def receive(self, can_id, data):
        self._frames.append(_FRAME.pack(can_id, len(data), data))
        self._kernel.send(b".")

    def setsockopt(self, *_):
        pass

    bind = setsockopt

    def send(self, frame):
        can_id, length, data = _FRAME.unpack(frame)
        if not self._controller.offer(can_id, data[:length]):
            raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))
        return len(frame)

    def recvmsg(self, *_):
        self._ours.recv(1)
        stamp = socketcan.RECEIVED_TIMESTAMP_STRUCT.pack(int(time.time()), 0)
        return self._frames.popleft(), [(socket.SOL_SOCKET, constants.SO_TIMESTAMPNS, stamp)], 0, ("can0",)

    def close(self):
        self._controller.receivers.remove(self.receive)
        time.sleep(0.01)
        self._ours.close()
        self._kernel.close()


def use_socketcan(monkeypatch, controller, folder, flags=("UP",), **details):
    """Put the controller below SocketCAN, with an ``ip`` program that describes it."""
    monkeypatch.setattr(socketcan, "create_socket", lambda: CanSocket(controller))
    link = {"ifname": "can0", "flags": flags, "linkinfo": {"info_kind": "can", "info_data": details}}
    (folder / "ip").write_text(f"#!/bin/sh\necho '{json.dumps([link])}'\n")
    (folder / "ip").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


class PcanLibrary:
    """PCAN-Basic. ``opened`` has the rate and the listen-only flag of each opening, and ``inbox`` takes error codes."""

    TEXTS = {  # noqa: RUF012
        basic.PCAN_ERROR_QXMTFULL: b"The transmit queue is full",
        basic.PCAN_ERROR_QOVERRUN: b"The receive queue was read too late",
        basic.PCAN_ERROR_BUSOFF: b"Bus error: the CAN controller is in bus-off state",
    }

    def __init__(self, monkeypatch, controller):
        self.controller, self.inbox, self.opened = controller, deque(), []
        self.listens_only = self.is_bus_off = self.is_open = False
        controller.receivers.append(lambda *frame: self.is_open and self.inbox.append(frame))
        monkeypatch.setattr(pcan, "PCANBasic", lambda: self)
        monkeypatch.setattr(pcan, "HAS_EVENTS", False)

    def GetValue(self, channel, parameter):
        return basic.PCAN_ERROR_OK, b"4.9.0"

    def SetValue(self, channel, parameter, value):
        if parameter is basic.PCAN_LISTEN_ONLY:
            self.listens_only = value == basic.PCAN_PARAMETER_ON
        return basic.PCAN_ERROR_OK

    def GetErrorText(self, error, language):
        return basic.PCAN_ERROR_OK, self.TEXTS.get(error, b"The handle is invalid")

    def Initialize(self, channel, rate, *_):
        if self.is_open:
            return basic.PCAN_ERROR_INITIALIZE
        self.opened.append((rate.value, self.listens_only))
        self.is_open, self.is_bus_off = True, False
        return basic.PCAN_ERROR_OK

    def Uninitialize(self, channel):
        self.is_open = False
        return self.Reset(channel)

    def Reset(self, channel):
        self.controller.flush()
        return basic.PCAN_ERROR_OK

    def Write(self, channel, frame):
        assert not self.listens_only
        is_taken = self.controller.offer(frame.ID, bytes(frame.DATA[: frame.LEN]))
        return basic.PCAN_ERROR_OK if is_taken else basic.PCAN_ERROR_QXMTFULL

    def Read(self, channel):
        if self.is_bus_off:
            return basic.PCAN_ERROR_BUSOFF, None, None
        item = self.inbox.popleft() if self.inbox else basic.PCAN_ERROR_QRCVEMPTY
        if isinstance(item, int):
            return item, None, None
        frame = basic.TPCANMsg(ID=item[0], LEN=len(item[1]))
        frame.DATA[: frame.LEN] = item[1]
        return basic.PCAN_ERROR_OK, frame, basic.TPCANTimestamp()

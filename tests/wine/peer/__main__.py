"""Lets a test under Wine use a peer that is installed for Linux, such as Mosquitto.

The build packs this file as ``mosquitto.exe`` and so on. Wine can start a Linux program, but cannot give it pipes,
wait for it or end it. So this file runs twice, once on each system, and the two are joined by loopback connections:
one each for the input, the output, the errors and the exit status. The peer is killed when the Windows side ends.
"""

import os
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path


def on_windows():
    import _winapi

    def send_input():
        while data := os.read(0, 65536):
            stdin.sendall(data)
        stdin.shutdown(socket.SHUT_WR)

    def show(connection, stream):
        while data := connection.recv(65536):
            stream.buffer.write(data)
            stream.flush()

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        launcher, port = Path(sys.argv[0]), str(server.getsockname()[1])
        python = launcher.parents[1] / "installer" / "bin" / "python"
        command = [python, "-IS", linux_paths(str(launcher)), port, *sys.argv[1:]]
        # Popen would fail, because Wine returns no handle for a Linux process.
        _winapi.CreateProcess(None, subprocess.list2cmdline(command), None, None, False, 0, None, None, None)
        stdin, stdout, stderr, status = (server.accept()[0] for _ in range(4))
    threading.Thread(target=send_input, daemon=True).start()
    (errors := threading.Thread(target=show, args=(stderr, sys.stderr))).start()
    show(stdout, sys.stdout)
    errors.join()
    os._exit(status.recv(1)[0])


def linux_paths(text):
    r"""``C:\a\b`` as Linux knows it."""
    drives = os.environ["WINEPREFIX"] + "/dosdevices"
    return re.sub(
        r"\b([A-Z]):(\\.*)", lambda path: f"{drives}/{path[1].lower()}:" + path[2].replace("\\", "/"), text
    )


def on_linux():
    name, port, arguments = Path(sys.argv[0]).stem, int(sys.argv[1]), list(map(linux_paths, sys.argv[2:]))
    stdin, stdout, stderr, status = (socket.create_connection(("127.0.0.1", port)) for _ in range(4))
    for settings in (Path(word) for word in arguments if word.endswith(".conf")):
        settings.write_text(linux_paths(settings.read_text()))
    environment = {key: linux_paths(value) for key, value in os.environ.items()}
    environment["PATH"] += ":/usr/sbin"
    with stdin, stdout, stderr:
        peer = subprocess.Popen(
            [name, *arguments], stdin=stdin, stdout=stdout, stderr=stderr, env=environment
        )

    def kill_when_closed():
        try:
            status.recv(1)
        finally:
            peer.kill()

    threading.Thread(target=kill_when_closed, daemon=True).start()
    status.sendall(bytes([peer.wait() % 256]))


if __name__ == "__main__":
    (on_windows if sys.platform == "win32" else on_linux)()

"""A real Mosquitto with its own clients, and other things that the bridge's tests share."""

import functools
import getpass
import json
import socket
import subprocess
import threading

from tests import waiting

PLANT = """
[bus.can0]
type = "can"
bitrate = 500000

[device.psu1]
model = "PSI 9080-100"
bus = "can0"
rid = 3
node = 15
writable = true
limits = { current_set = 12.3 }
poll = 0.02

[device.load1]
model = "EL 9080-200"
bus = "can0"
rid = 8
node = 5
poll = 0.02
"""
WATCHED = PLANT.replace("writable = true", "writable = true\nwatchdog = 600")


until = functools.partial(waiting.wait_for, seconds=30)


def feed(watchdog, sign_of_life):
    """Give signs of life until one has moved the deadline."""
    before = watchdog._deadline
    until(lambda: (sign_of_life(), watchdog._deadline > before)[1])


def hold(device):
    """Keep a live device's thread busy until the returned event is set."""
    entered, release = threading.Event(), threading.Event()
    device.submit(lambda _: (entered.set(), release.wait(60)))
    assert entered.wait(30)
    return release


def run_out(watchdog):
    """As if the client had been silent for long enough."""
    watchdog.timeout = watchdog._deadline = 0.0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Broker:
    """Mosquitto on loopback. Its port stays the same when it is killed and started again."""

    def __init__(self, program, folder):
        self._program, self._folder = program, folder
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.client_options = []
        self._server = None
        self._listeners = []

    def start(self, settings="allow_anonymous true"):
        file = self._folder / "mosquitto.conf"
        file.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}\n")
        self._server = subprocess.Popen([self._program("mosquitto"), "-c", file], stderr=subprocess.DEVNULL)
        until(lambda: listens(self.port))
        return self

    def kill(self):
        for process in filter(None, [self._server, *self._listeners]):
            process.kill()
            process.wait()

    def _client(self, name, *arguments):
        place = ["-h", "127.0.0.1", "-p", str(self.port)]
        return [self._program(name), *place, *self.client_options, *arguments]

    def publish(self, topic, payload, *options):
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        data = (
            text.encode() if isinstance(text, str) else text
        )  # on Windows, an argument cannot hold any bytes
        command = self._client("mosquitto_pub", "-q", "1", "-t", topic, "-s" if data else "-n", *options)
        subprocess.run(command, input=data, check=True)

    def listen(self):
        """All that ``mosquitto_sub`` hears from now on, retained messages included."""
        self.publish("ready", "yes", "-r")
        command = self._client("mosquitto_sub", "-t", "#", "-F", "%t\\t%p")
        self._listeners.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", errors="replace")
        )
        heard = Heard(self, self._listeners[-1].stdout)
        until(lambda: heard.all("ready"))
        return heard


class Heard:
    def __init__(self, broker, lines):
        self._broker = broker
        self.messages = []
        threading.Thread(target=self._read, args=(lines,), daemon=True).start()

    def _read(self, lines):
        with lines:
            for line in lines:
                self.messages.append(line.rstrip("\n").split("\t", 1))

    def all(self, topic):
        return [message[1] for message in list(self.messages) if message[0] == topic]

    def wait(self, topic, payload):
        until(lambda: self.all(topic)[-1:] == [payload])

    def states(self, device):
        return [json.loads(text) for text in self.all(f"fieldbus/{device}/state")]

    def state(self, device, **wanted):
        """The newest state, once it has these values."""
        return until(lambda: next((s for s in self.states(device)[-1:] if wanted.items() <= s.items()), None))

    def ask(self, device, payload, *options):
        """Send a command with ``mosquitto_pub``, and return the reply."""
        replies = f"fieldbus/{device}/reply"
        count = len(self.all(replies))
        self._broker.publish(f"fieldbus/{device}/set", payload, *options)
        return json.loads(until(lambda: self.all(replies)[count:])[0])


def audit_of(plant):
    lines = plant.path.with_suffix(".audit.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]

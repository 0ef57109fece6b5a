import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from fieldbus_tools.cli import invoke
from tests.windows.signals import SignalledProcess

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("long", settings.get_profile("quick"), derandomize=False, max_examples=3000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# A shell starts a background job with SIGINT ignored, and nohup ignores SIGHUP. The tests of stopping need both.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


def missing(what):
    """Skip on a plain clone; fail where everything was promised to be installed."""
    (pytest.fail if os.environ.get("FIELDBUS_REQUIRE_PEERS") else pytest.skip)(f"needs {what}")


@pytest.fixture(autouse=True)
def _own_state_folder(monkeypatch, tmp_path_factory):
    """An unanswered write of one test must not stop another that gets the same port."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state" / os.urandom(8).hex()))


@pytest.fixture(scope="session")
def public():
    """The folder of other people's GSD, EDS, XDD, DBC and trace files."""
    folder = os.environ.get("FIELDBUS_PUBLIC")
    if not folder:
        pytest.skip("needs FIELDBUS_PUBLIC")
    return Path(folder)


@pytest.fixture(scope="session")
def program():
    """The path of an outside program: ``program("mosquitto")``."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    return lambda name: shutil.which(name, path=search) or missing(name)


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run the command in this process: ``cli("get", url, "--json").json``."""

    def call(*arguments):
        capsys.readouterr()
        status = invoke([str(argument) for argument in arguments])
        return Result(status, *capsys.readouterr())

    return call


@pytest.fixture
def spawn(tmp_path_factory):
    """Start the command as a real process with text pipes. It is ended with the test."""
    started = []

    def start(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        words = list(map(str, arguments))
        if sys.platform == "win32":
            started.append(SignalledProcess(words, tmp_path_factory.mktemp("signals") / "sent", **options))
        else:
            started.append(subprocess.Popen([sys.executable, "-m", "fieldbus_tools", *words], **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()

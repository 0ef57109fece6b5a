"""The docs work as a user follows them: from `fieldbus init --examples` in an empty folder.

The commands in `console` blocks are run, and then the `python` blocks.
The first `toml` block of a guide is its plant file.
"""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tools.bridge.support import Broker, until

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
PACKAGES = ("fieldbus", "eds_dbc", "gsd", "canopen_node", "profibus_dpv1", "tools/fieldbus_tools")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def text_commands(page, start):
    """The lines of the `text` block that starts with these words, split as a shell does."""
    (block,) = (block for block in blocks(page, "text") if block.startswith(start))
    return [shlex.split(line) for line in block.splitlines()]


def run(command):
    result = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    assert result.returncode == 0, f"{command}\n{result.stdout}"
    return result.stdout


@pytest.fixture
def begin(cli, tmp_path, monkeypatch):
    """Prepare the working folder as the reader of a page does."""

    def prepare(page):
        monkeypatch.chdir(tmp_path)
        assert cli("init", "--examples").status == 0
        if page.name.startswith("guide-") and (plants := blocks(page, "toml")):
            Path("plant.toml").write_text(plants[0], "utf-8")

    return prepare


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:console|python)")], ids=lambda page: page.name
)
@pytest.mark.timeout(300)
def test_commands_and_examples_run(page, begin, cli, spawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    console = "".join(blocks(page, "console")).replace("\\\n", " ")
    if not console.startswith("$ fieldbus init --examples"):
        begin(page)
    for line, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", console, re.MULTILINE):
        program, *arguments = shlex.split(re.sub(r"\s+# .*", "", line))
        assert program == "fieldbus", "other programs go in a text block"
        if "--write-plant" in arguments:  # the reader leaves the simulator running
            spawn(*arguments, stdout=subprocess.DEVNULL, stderr=None)
            until(Path(arguments[-1]).exists)
            continue
        result = cli(*arguments)
        printed = result.out + result.err
        assert result.status == 0, f"{line}\n{printed}"
        if page.name.startswith(("guide-", "README", "troubleshooting")):
            assert not lines_not_printed(shown, printed), f"{line}\n{printed}"
    if page.name != "guide-test-bench.md" and (examples := blocks(page, "python")):
        run([sys.executable, "-c", "\n".join(examples)])


def lines_not_printed(shown, printed):
    """Spacing, the direction of slashes, and measured times may differ."""

    def plain(line):
        return re.sub(r"\b(median|slowest) [\d.]+", r"\1", " ".join(line.replace("\\", "/").split()))

    real = {plain(line) for line in printed.splitlines()} | {"...", ""}
    return [line for line in shown.splitlines() if plain(line) not in real]


def test_the_test_bench_guide_measures_and_its_tests_pass(begin):
    begin(page := DOCS / "guide-test-bench.md")
    for name, code in zip(("resistance.py", "test_resistance.py"), blocks(page, "python"), strict=True):
        Path(name).write_text(code, "utf-8")
    assert run([sys.executable, "resistance.py"]).splitlines()[-1] == "8.00 ohms"
    assert "3 passed" in run([sys.executable, "-m", "pytest", "-q", "test_resistance.py"])


def test_the_guide_for_other_devices_brings_values_to_mqtt(program, spawn, begin, tmp_path):
    begin(page := DOCS / "guide-other-devices.md")
    broker = Broker(program, tmp_path)
    _, bridge, subscribe, publish = (
        [word.replace("1883", str(broker.port)) for word in command]
        for command in text_commands(page, "mosquitto")
    )
    try:
        heard = broker.start().listen()
        spawn("sim", "--write-plant", "simulated.toml")
        until(Path("simulated.toml").exists)
        spawn(*bridge[1:])
        heard.state("bms", **{"Pack.Voltage": 13.2})
        heard.state("io", slot1_in0=0)
        heard.state("node", outputs=0)
        run([program(subscribe[0]), *subscribe[1:], "-C", "1"])
        run([program(publish[0]), *publish[1:]])
        heard.state("node", outputs=5)
    finally:
        broker.kill()


def test_the_bridge_guide_switches_on_over_modbus(program, spawn, begin):
    begin(page := DOCS / "guide-bridge.md")
    mbpoll = program("mbpoll")
    bridge = spawn("bridge", "--modbus", "tcp://127.0.0.1:0?commands=on")
    port = re.search(r"127\.0\.0\.1:(\d+)", bridge.stdout.readline())[1]
    *writes, read = (
        [mbpoll, *(word.replace("5020", port) for word in command[1:])]
        for command in text_commands(page, "mbpoll")
    )
    until(lambda: "nan" not in run(read))
    for write in writes:
        run(write)
    (shown,) = (block for block in blocks(page, "text") if block.startswith("[110]"))
    until(lambda: not lines_not_printed(shown, run(read)))


def test_troubleshooting_quotes_real_messages():
    """Each part of a quoted message, between its `…` signs, is a text in the source."""
    source = (ROOT / "fieldbus" / "ea" / "codes.toml").read_text("utf-8") + "\n".join(
        node.value
        for package in PACKAGES
        for file in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quoted = re.findall(r"^\| `([^`]+)`", (DOCS / "troubleshooting.md").read_text("utf-8"), re.MULTILINE)
    assert len(quoted) > 20
    assert [message for message in quoted if any(p.strip() not in source for p in message.split("…"))] == []


def test_the_formats_examples_pass_the_check(cli, tmp_path):
    for name in ("plant-file", "object-lists"):
        (path := tmp_path / f"{name}.toml").write_text(blocks(DOCS / f"{name}.md", "toml")[0])
        assert cli("check", path).status == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ], f"{target}#{anchor}"

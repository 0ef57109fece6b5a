"""The docs' commands and examples run as written, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tools.bridge.support import Broker, until

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run(command, folder):
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:console|python)")], ids=lambda page: page.name
)
def test_commands_and_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    if page.name.startswith("guide-") and (plants := blocks(page, "toml")):
        (tmp_path / "plant.toml").write_text(plants[0], "utf-8")
    for block in blocks(page, "console"):
        for line in re.findall(r"^\$ (.*)", block.replace("\\\n", " "), re.MULTILINE):
            program, *arguments = shlex.split(re.sub(r"\s+# .*", "", line))
            assert program == "fieldbus", "other programs go in a text block"
            run([sys.executable, "-m", "fieldbus_tools", *arguments], tmp_path)
    if examples := blocks(page, "python"):
        run([sys.executable, "-c", "\n".join(examples)], tmp_path)


def test_the_guide_for_other_devices_brings_values_to_mqtt(program, spawn, cli, tmp_path, monkeypatch):
    page, broker = ROOT / "docs" / "guide-other-devices.md", Broker(program, tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "plant.toml").write_text(blocks(page, "toml")[0], "utf-8")
    monkeypatch.chdir(tmp_path)
    first, further = (
        [shlex.split(line.replace("1883", str(broker.port))) for line in block.splitlines()]
        for block in blocks(page, "text")
    )
    assert len(first) + len(blocks(page, "toml")[0].splitlines()) == 10
    _, sim, bridge, subscribe, publish = first
    try:
        heard = broker.start().listen()
        spawn(*sim[1:])
        until((tmp_path / "simulated.toml").exists)
        for command in further:
            assert cli(*command[1:]).status == 0, command
        spawn(*bridge[1:])
        heard.state("bms", **{"Pack.Voltage": 13.2})
        heard.state("io", slot1_in0=0)
        heard.state("node", outputs=0)
        run([program(subscribe[0]), *subscribe[1:], "-C", "1"], tmp_path)
        run([program(publish[0]), *publish[1:]], tmp_path)
        heard.state("node", outputs=5)
    finally:
        broker.kill()


def test_the_formats_examples_pass_the_check(cli, tmp_path):
    for name in ("plant-file", "object-lists"):
        (path := tmp_path / f"{name}.toml").write_text(blocks(ROOT / "docs" / f"{name}.md", "toml")[0])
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
            ]

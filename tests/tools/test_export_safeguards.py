"""The ratings that a name gave are shown, and an export never leaves old and new files mixed."""

import os
from pathlib import Path

import pytest

from fieldbus.errors import InputError
from fieldbus.files import write_files

RATINGS = "80 V, 170 A, 5000 W"
SUPPLY = 'model = "PSI 8080-170 3U HS"\nnominal = { power = 5000 }\n'
PLANT = f"""
[bus.can0]
type = "can"
bitrate = 500000
[bus.dp]
type = "profibus"
baudrate = 1500000
[device.a]
{SUPPLY}bus = "can0"
rid = 3
node = 15
analog = true
[device.b]
{SUPPLY}bus = "dp"
address = 8
[device.k]
model = "VE3PUID 30.125"
bus = "can0"
node_id = 5
"""


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    return tmp_path / "plant.toml"


def test_check_and_the_exported_files_show_the_ratings(cli, plant, tmp_path):
    assert f"a: the PSI 8080-170 3U HS is rated {RATINGS}." in cli("check", plant).out
    assert cli("export", plant, "-o", tmp_path).status == 0
    heads = {path.name: path.read_bytes()[:3000].decode("latin-1") for path in tmp_path.iterdir()}
    for name in ("can0.cin", "can0.ids.md", "a.analog.md", "b.dp.md", "b.dp.json"):
        assert RATINGS in heads[name], name
    for name in ("k.eds", "k.dcf", "k.xdd"):
        assert "30 V, 125 A, 3000 W" in heads[name], name
    assert f"Scaled for: PSI 8080-170 3U HS ({RATINGS})".encode() in (tmp_path / "can0.dbc").read_bytes()


def test_a_decoded_summary_shows_the_ratings(cli, plant, tmp_path):
    (tmp_path / "t.log").write_text("(1.0) can0 0DF#47640064006400\n")
    text = cli("decode", tmp_path / "t.log", "-p", plant, "--report", tmp_path / "r.html").out
    assert "170 to 170 A" in text
    assert RATINGS in text
    assert RATINGS in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_so_does_that_of_a_capture_with_no_plant(cli, tmp_path):
    (tmp_path / "c.bin").write_bytes(bytes.fromhex("85 01 47 64 00 1E 00 50 00 01 9F") * 4)
    assert "80 V, 170 A" in cli("decode", tmp_path / "c.bin", "--model", "PSI8080-1703U").out


@pytest.mark.parametrize(("nominal", "status"), [("nominal = { power = 5000 }", 0), ("", 2)])
def test_export_warns_of_the_newer_generation_even_when_it_fails(
    cli, plant, tmp_path, caplog, nominal, status
):
    plant.write_text(PLANT.replace(SUPPLY, f'model = "PSI 9500-30 3U"\n{nominal}\n'))
    assert cli("export", plant, "-o", tmp_path).status == status
    assert "generation after 2012" in caplog.text


def write_with_fault(tmp_path, monkeypatch, fails, error=PermissionError):
    for name in "ac":
        (tmp_path / name).write_text(f"old {name}")
    replace = Path.replace
    monkeypatch.setattr("fieldbus.files.LOCK_PATIENCE", 0)

    def faulty(source, target):
        if fails(source, target):
            raise error(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", faulty)
    write_files({tmp_path / name: b"new" for name in "abcd"})


@pytest.mark.parametrize("hard_links", [True, False])
@pytest.mark.parametrize("error", [PermissionError, KeyboardInterrupt])
@pytest.mark.parametrize("locked", "abcd")
def test_the_old_files_come_back(tmp_path, monkeypatch, locked, error, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", lambda *_: os.stat(tmp_path / "missing"))  # noqa: PTH116
    with pytest.raises((InputError, KeyboardInterrupt), match="Access is denied"):
        write_with_fault(tmp_path, monkeypatch, lambda _, target: target.name == locked, error)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old a", "c": "old c"}


def test_an_old_file_that_cannot_come_back_is_kept_and_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="is kept as") as caught:
        write_with_fault(
            tmp_path, monkeypatch, lambda source, target: target.name == "c" or source.suffix == ".old"
        )
    (kept,) = tmp_path.glob(".*")
    assert (kept.read_text(), kept.name in str(caught.value)) == ("old a", True)

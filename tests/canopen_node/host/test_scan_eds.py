"""``scan`` gives every node's identity, and finds its file."""

import pytest

import fieldbus
from tests.canopen_node.host.vendor import write_node


@pytest.fixture
def scan(node, cli):
    return lambda *more: cli(
        "scan", "--can", node.bus, "--active", "-y", "--listen", "0", "--timeout", "0.5", *more
    )


def test_a_node_without_a_file_is_listed_with_its_identity(node, scan):
    result = scan("--json")
    [found] = result.json["devices"]
    assert [found[key] for key in ("vendor_id", "product_code", "revision_number", "serial_number")] == [
        *(0x99, 0x77, 0x10002, "4711")
    ]
    assert "'Drive one', vendor ID 0x99, product code 0x77" in result.err and node.writes() == []


def test_the_file_with_its_product_and_revision_goes_into_the_plant(node, scan, tmp_path):
    (folder := tmp_path / "files" / "vendor").mkdir(parents=True)
    write_node(folder / "a other product.eds", ("0x77", "0x78"))
    write_node(folder / "b older.eds", ("0x10002", "0x10001"))
    write_node(folder / "c right.EDS")
    write_node(folder / "d any product.eds", ("0x77", "0"))
    (folder / "e broken.xdd").write_text("<")
    plant = tmp_path / "plant.toml"
    assert scan("--eds", tmp_path / "files", "-o", plant).status == 0
    assert 'eds = "files/vendor/c right.EDS"' in plant.read_text()
    with fieldbus.load_plant(plant).connect("node1") as drive:
        assert drive.get("ramp") == 77


@pytest.mark.parametrize("change", [("0x10002", "0x10002"), ("0x10002", "0x10001"), ("0x77", "0")])
def test_a_backup_is_taken_only_if_no_eds_fits(node, scan, cli, tmp_path, change):
    (folder := tmp_path / "files").mkdir()
    write_node(eds := folder / "drive.eds", change)
    plant = tmp_path / "plant.toml"
    assert scan("--eds", folder, "-o", plant).status == 0
    assert cli("snapshot", "node1", "-p", plant, "-o", folder / "backup.dcf").status == 0
    assert scan("--eds", folder, "-o", tmp_path / "second.toml").status == 0
    assert 'eds = "files/drive.eds"' in (tmp_path / "second.toml").read_text()
    eds.unlink()
    assert "No EDS or XDD fits, so backup.dcf was taken" in scan("--eds", folder).err

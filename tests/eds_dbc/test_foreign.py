import cantools
import pytest

from eds_dbc import read_dictionary
from eds_dbc.dbc.canopen_messages import NodeMessages
from eds_dbc.dbc.model import Database
from eds_dbc.dbc.writer import write_dbc
from eds_dbc.dictionary.importer import model_of
from fieldbus.errors import InputError
from fieldbus.plant.can_check import check_can_ids, file_claims
from fieldbus.plant.reader import read_plant
from tests.eds_dbc.drive import write_drive

PLANT = """[bus.can0]
type = "can"
{dbc}
[device.drive]
eds = "drive.eds"
bus = "can0"
node_id = 5
[device.load]
model = "EL 9080-200"
bus = "can0"
base_id = {base_id}
"""


def collisions(folder, base_id=0x680, dbc=""):
    (folder / "plant.toml").write_text(PLANT.format(base_id=base_id, dbc=dbc))
    plant, _ = read_plant(folder / "plant.toml")
    bus = plant.buses["can0"]
    return [finding.message for finding in check_can_ids(plant, bus, file_claims(plant, bus))]


def test_a_foreign_pdo_collides(tmp_path):
    write_drive(tmp_path)
    assert collisions(tmp_path) == []
    [message] = collisions(tmp_path, base_id=0x184)
    assert "0x185, which is drive's TPDO1" in message


def test_a_message_of_the_buses_dbc_collides_unless_its_id_has_29_bits(tmp_path):
    write_drive(tmp_path)
    (tmp_path / "car.dbc").write_text(f"BU_: A\nBO_ 517 Speed: 8 A\nBO_ {0x80000680} Heat: 8 A\n")
    [message] = collisions(tmp_path, dbc='dbc = "car.dbc"')
    assert "drive uses CAN ID 0x205, which is car.dbc's message Speed" in message


def test_a_missing_file_and_a_dcf_of_another_node_are_refused_on_the_plants_line(tmp_path):
    with pytest.raises(
        InputError, match=r"plant\.toml:5: drive: there is no file .* folder of the plant file"
    ):
        collisions(tmp_path)
    write_drive(tmp_path, ("[FileInfo]", "[DeviceComissioning]\nNodeID=6\n[FileInfo]"))
    with pytest.raises(InputError, match=r"plant\.toml:7: .* configures node 6"):
        collisions(tmp_path)


def database_of(dictionary):
    messages = NodeMessages(model_of(dictionary, 5)).of_node("drive", 5, "host")
    database = Database("bus", (), tuple(each for each in messages if "PDO" in each.name))
    return cantools.database.load_string(write_dbc(database).decode("cp1252"), "dbc")


def test_cantools_decodes_a_foreign_pdo(tmp_path):
    values = database_of(read_dictionary(write_drive(tmp_path))).decode_message(
        0x185, bytes.fromhex("370224FAFFFF")
    )
    assert values == {"statusword": 0x237, "velocity_actual_value": -150.0}


def test_the_pdos_of_every_public_file_make_a_dbc_that_cantools_takes(public):
    paths = [path for kind in ("eds", "xdd") for path in (public / kind).glob("*__*")]
    assert sum(len(database_of(read_dictionary(path)).messages) for path in paths) > 100

"""Our node under a client that others wrote, and our link against nodes that others wrote."""

import can
import canopen
import durand
import pytest
from durand.datatypes import DatatypeEnum

import fieldbus
from canopen_node import Node, SyncProducer, Watch, compare_with_eds
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.eds.writer import write_eds
from fieldbus.errors import DeviceError, NotSupportedError, SafetyError
from tests.canopen_node.bench import PATIENCE, settings_of, wait_for
from tests.eds_dbc.drive import write_drive


@pytest.fixture
def our_eds(tmp_path):
    dictionary = dictionary_of(fieldbus.find_model("VE3PUID 30.125"))
    (tmp_path / "psu.eds").write_bytes(write_eds(dictionary, "psu.eds"))
    return str(tmp_path / "psu.eds")


@pytest.fixture
def network(monkeypatch):
    monkeypatch.setattr(canopen.sdo.SdoClient, "RESPONSE_TIMEOUT", PATIENCE)
    monkeypatch.setattr(canopen.Network, "NOTIFIER_CYCLE", 0.05)
    with canopen.Network() as network:
        yield network


def test_a_plain_canopen_client_drives_the_node_of_another_process_by_our_eds(spawn, network, our_eds):
    url = spawn("sim", "VE3PUID 30.125", "--link", "canopen").stdout.readline().strip()
    network.connect(**settings_of(url))
    node = network.add_node(1, our_eds)
    assert node.sdo[0x1008].raw == "VE3PUID 30.125"
    node.sdo[0x2011][1].raw = 1
    node.sdo[0x1017].raw = 20
    assert node.nmt.wait_for_heartbeat(PATIENCE) == "PRE-OPERATIONAL"

    node.tpdo.read(), node.rpdo.read()
    node.tpdo[2].trans_type, node.tpdo[2].event_timer = 255, 10
    node.tpdo[2].save()
    node.nmt.state = "OPERATIONAL"
    node.rpdo[2][0].raw, node.rpdo[1][0].raw = 12000, 1
    node.rpdo[2].transmit(), node.rpdo[1].transmit()
    wait_for(lambda: node.tpdo[2][0].raw == 12000)
    network.sync.transmit()
    wait_for(lambda: node.tpdo[1][0].raw & 1)

    for index, value in ((0x2221, 5000), (0x2223, 10), (0x2220, 2)):  # protect at 5 V
        node.sdo[index][1].raw = value
    [emergency] = wait_for(lambda: node.emcy.active)
    assert (emergency.code, emergency.data[:2]) == (0x1000, b"\x21\x00")
    assert node.sdo[0x2000][1].raw == 0


def test_our_link_against_canopens_local_node_on_our_eds(network, our_eds, tmp_path):
    network.connect(interface="virtual", channel=tmp_path.name)
    node = network.create_node(3, our_eds)
    node.sdo[0x1008].raw = "VE3PUID 30.125"
    node.sdo[0x2201][1].raw = 12345
    with fieldbus.connect(f"canopen://virtual/{tmp_path.name}?node_id=3&timeout=5") as psu:
        assert (psu.model.name, psu.get("voltage")) == ("VE3PUID 30.125", 12.345)
        psu.set(remote=True, voltage_set=24.5)
        assert node.sdo[0x2202][1].raw == 24500


def test_another_vendors_node_is_read_by_name_and_written_only_with_consent(network, tmp_path, cli):
    eds = write_drive(tmp_path, ("ParameterName=Ramp", "ParameterName=Current"))
    network.connect(interface="virtual", channel=tmp_path.name)
    network.create_node(5, str(write_drive(tmp_path, ("ü", "u"), name="node.eds")))
    plant = f'[bus.b]\ntype = "can"\ninterface = "virtual"\nchannel = "{tmp_path.name}"\n'
    (tmp_path / "plant.toml").write_text(
        plant + f'[device.drive]\neds = "{eds.name}"\nbus = "b"\nnode_id = 5\n'
    )
    names = ("statusword", "Device name", "velocity_actual_value", "1018sub1", "current_raw")
    assert list(cli("get", "-p", tmp_path / "plant.toml", "drive", *names, "--json").json.values()) == [
        *(0x237, "Drive number one", -150.0, 0x99, 77)
    ]
    with fieldbus.load_plant(tmp_path / "plant.toml").connect("drive") as drive:
        assert compare_with_eds(drive).differences == ()
        with pytest.raises(NotSupportedError, match="current_raw"):  # the file gives it no unit
            drive.get("current")
        with pytest.raises(SafetyError, match="consent=True"):
            drive.set(controlword=15)


def test_our_services_against_durand(tmp_path):
    with can.Bus(interface="virtual", channel=tmp_path.name) as bus:
        network = durand.CANBusNetwork(bus)
        node = durand.Node(network, node_id=5)
        node.object_dictionary[0x1000] = durand.Variable(DatatypeEnum.UNSIGNED32, "ro", value=0x20192)
        node.object_dictionary[0x6041] = durand.Variable(DatatypeEnum.UNSIGNED16, "ro", value=0x237)
        node.object_dictionary[0x606C] = durand.Variable(DatatypeEnum.INTEGER32, "ro", value=-1500)
        dcf = write_drive(
            tmp_path,
            ("=0x99", "=0"),
            ("=0x99", "=0"),
            ("0x180+$NODEID", "0x180+$NODEID\nParameterValue=0x40000195"),
            ("DefaultValue=1\n\n[1A00]", "ParameterValue=1\n\n[1A00]"),
            ("DefaultValue=2\n\n[1A00sub1]", "ParameterValue=2\n\n[1A00sub1]"),
            ("ro\nParameterValue=2", "rw\nParameterValue=2"),
            ("DefaultValue=0x6041", "ParameterValue=0x6041"),
            ("DefaultValue=0x606C", "ParameterValue=0x606C"),
        )
        risky = write_drive(tmp_path, ("DefaultValue=77", "ParameterValue=1"), name="risky.dcf")
        url = f"canopen://virtual/{tmp_path.name}?node_id=5&timeout=5&eds={dcf.as_posix()}"
        try:
            with fieldbus.connect(url) as drive:
                with pytest.raises(DeviceError, match="0x06020000, no such object"):
                    drive.get("ramp")
                with pytest.raises(SafetyError, match="consent=True"):
                    Node(drive).download(risky)
                Node(drive).start()  # first, since durand forgets COB-IDs when it starts
                Node(drive).download(dcf)
                with Watch(drive) as watch, SyncProducer(drive, 0.01):
                    assert watch.get(PATIENCE).event.values == {
                        "statusword": 0x237,
                        "velocity_actual_value": -150.0,
                    }
                assert Node(drive).pdos()["TPDO1"].can_id == 0x195
        finally:
            network.stop()


def test_our_link_runs_against_canopens_local_node_on_our_eds(cli, tmp_path):
    (plant := tmp_path / "plant.toml").write_text(
        'bus.can0 = { type = "can", bitrate = 500000 }\n'
        'device.k = { model = "VE3PUID 52.75", bus = "can0", node_id = 2 }'
    )
    assert cli("export", "-p", plant, "-o", tmp_path).status == 0
    with canopen.Network().connect(interface="virtual", channel="local node") as network:
        node = network.add_node(canopen.LocalNode(2, str(tmp_path / "k.eds")))
        with fieldbus.connect("canopen://virtual/local node?node_id=2&timeout=5") as psu:
            assert (psu.identity().model, psu.identity().serial_number) == ("VE3PUID 52.75", None)
            psu.set(voltage_set=12.5)
        assert node.sdo[0x2202][1].raw == 12500

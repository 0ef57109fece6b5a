import contextlib
import dataclasses

import pytest

import fieldbus
from canopen_node import Node, SyncProducer, Watch, compare_with_eds, wake
from eds_dbc.dictionary.datatypes import TYPES_BY_NAME
from eds_dbc.dictionary.from_objects import commissioned, dictionary_of
from eds_dbc.dictionary.model import Commissioning
from eds_dbc.eds.writer import write_eds
from fieldbus.errors import InputError, NoAnswerError, NotSupportedError, SafetyError, UnconfirmedError
from tests.canopen_node.bench import PATIENCE, wait_for


@pytest.fixture
def node(psu):
    return Node(psu)


def next_of(watch, kind):
    while (event := watch.get(PATIENCE).event).kind != kind:
        pass
    return event


def test_services_need_a_canopen_link():
    with (
        fieldbus.connect("sim://VE3PUID 30.125") as psu,
        pytest.raises(NotSupportedError, match="canopen://"),
    ):
        Node(psu)


def test_a_pdo_is_off_while_it_changes(served, node):
    pdo = node.configure_pdo("tpdo2", can_id=0x290, transmission=255, event_time=0.05)
    assert (pdo.can_id, pdo.transmission, pdo.event_ms, pdo.enabled) == (0x290, 255, 50, True)
    assert served.writes() == [
        "601#23011801810200C0",
        "601#2F011802FF000000",
        "601#2B01180532000000",
        "601#2301180190020040",
    ]


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("TPDO9", {}),
        ("TPDO1", {"can_id": 0x605}),
        ("TPDO1", {"can_id": 0x201}),
        ("TPDO1", {"transmission": 252}),
        ("TPDO1", {"event_time": float("nan")}),
        ("RPDO1", {"event_time": 1}),
    ],
)
def test_a_bad_pdo_setting_writes_nothing(served, node, name, change):
    with pytest.raises(InputError):
        node.configure_pdo(name, **change)
    assert served.writes() == []


def test_store_and_restore_never_reset(served, psu, node):
    node.set_heartbeat(2)
    node.store()
    psu.reset(consent=True)
    served.traffic()
    node.restore_defaults()
    assert served.writes() == ["601#231110026C6F6164"]
    assert psu.get("heartbeat_time") == 2
    psu.reset(consent=True)
    assert psu.get("heartbeat_time") == 0


def test_stopping_a_live_node_needs_consent(served, node):
    served.virtual.put(remote=True, output=True)
    with pytest.raises(SafetyError, match="cannot be switched off"):
        node.stop()
    node.stop(consent=True)
    assert served.writes() == ["000#0201"]


def test_waking_touches_only_a_node_that_is_silent(served, psu, node):
    assert wake(served.url + "&timeout=5") is False
    node.stop()
    assert wake(served.url + "&timeout=1&retries=0") is True
    assert served.writes() == ["000#0201", "000#8001"]
    assert psu.get("output") is False


def test_a_stream_warns_of_power_in_the_other_unit(served, psu, node, caplog):
    served.virtual.load = 2.0
    served.virtual.put(remote=True, voltage_set=24, output=True)
    psu._access.model = dataclasses.replace(psu.model, power_unit="100mW")
    psu.link.objects = psu.model.objects
    node.start()
    with Watch(psu) as watch, SyncProducer(psu, 0.01):
        assert next(watch.measurements(PATIENCE)).measurement.power == 28800
    assert 'power_unit = "1mW"' in caplog.text


@pytest.mark.parametrize("transmission", [255, 1])
def test_set_values_go_by_rpdo_with_the_output_last_and_the_bank_repeated(served, node, transmission):
    served.virtual.put(remote=True, bank=7)
    for name in ("RPDO1", "RPDO2", "RPDO3"):
        node.configure_pdo(name, transmission=transmission)
    node.start()
    served.traffic()
    node.set(output=True, voltage_set=10, current_set=1)
    traffic = served.traffic()
    assert [f for f in traffic if f.startswith(("201", "301", "401", "601#2"))] == [
        "301#10270000",
        "401#E8030000",
        "201#0107",
    ]
    assert not [frame for frame in traffic if frame.startswith(("601#400222", "601#400224"))]
    assert (served.virtual.get("output"), served.virtual.get("voltage")) == (True, 10)


def test_an_rpdo_that_is_ignored_is_unconfirmed_and_the_output_stays_off(served, node):
    served.virtual.put(remote=True, voltage_limit_high=5, voltage_limit_mode="high")
    node.start()
    with pytest.raises(UnconfirmedError, match="voltage_set"):
        node.set(voltage_set=10, output=True)
    assert served.virtual.times_switched_on == 0


def test_the_plants_limits_bind_rpdos(served, psu):
    node = Node(fieldbus.Device(psu.link, limits={"current_set": 5.0}))
    with pytest.raises(InputError, match="plant's limit"):
        node.set(voltage_set=1, current_set=6)
    assert served.writes() == []


def test_a_switch_on_that_fails_does_not_wait_in_the_node_for_a_later_sync(served):
    served.virtual.put(remote=True)
    with served.connect("timeout=0.3&retries=1") as psu:
        node = Node(psu)
        node.configure_pdo("RPDO1", transmission=1)
        node.start()
        with pytest.raises(NoAnswerError, match="sends no TPDO1"):
            node.set(output=True, sync=False)
        with Watch(psu) as watch, SyncProducer(psu, 0.01):
            next_of(watch, "tpdo")
    assert served.virtual.times_switched_on == 0


def test_off_goes_by_sdo_and_so_reaches_a_node_that_was_not_started(served):
    served.virtual.put(remote=True, output=True)
    with served.connect("timeout=0.3&retries=1") as psu:
        Node(psu).set(output=False)
    assert served.virtual.get("output") is False


def test_a_stream_of_measurements_from_several_nodes_on_one_sync(fieldbus_sim, served, psu):
    served.virtual.load = 2.0
    served.virtual.put(remote=True, voltage_set=24, output=True)
    url = fieldbus_sim.serve("VE3PUID 30.125", "canopen", bus="can0", node_id=127)
    with fieldbus.connect(url + "&timeout=5") as other, Watch(psu, other) as watch:
        Node(psu).start(), Node(other).start()
        with SyncProducer(psu, 0.01) as sync:
            wait_for(lambda: sync.count >= 5)
        stream = watch.measurements(PATIENCE)
        samples = [next(stream) for _ in range(2 * sync.count)]
        assert [dataclasses.astuple(s.measurement) for s in samples] == [
            (24, 12, 288),
            (0, 0, 0),
        ] * sync.count
        assert [sample.device.split()[-1] for sample in samples[:2]] == ["1", "127"]
        with pytest.raises(NoAnswerError, match="no actual values arrived"):
            next(watch.measurements(0.05))


def test_heartbeat_boot_up_and_emergency_are_events(served, psu, node):
    with Watch(psu) as watch:
        node.set_heartbeat(0.02)
        assert next_of(watch, "state").values == {"nmt_state": "pre_operational"}
        served.virtual.faults.offline = True
        next_of(watch, "heartbeat_lost")
        served.virtual.faults.offline = False
        next_of(watch, "heartbeat_back")
        served.virtual.raise_alarm("overvoltage")
        assert next_of(watch, "emcy").text == "1000h generic error: Overvoltage protection has tripped"
        served.virtual.power_cycle()
        assert next_of(watch, "boot_up").device.endswith(" node 1")


def test_a_watch_follows_a_pdo_that_moves(psu, node):
    with Watch(psu) as watch:
        node.configure_pdo("TPDO4", can_id=0x490, transmission=254, event_time=0.01)
        node.start()
        assert next_of(watch, "tpdo").values == {"power": 0}


def dcf(folder, psu, values, node_id=1):
    dictionary = commissioned(dictionary_of(psu.model), Commissioning(node_id, "psu", 500000))
    for (index, subindex), value in values.items():
        entries = dictionary.objects[index].entries
        entries[subindex] = dataclasses.replace(entries[subindex], value=value)
    (folder / "psu.dcf").write_bytes(write_eds(dictionary, "psu.dcf"))
    return folder / "psu.dcf"


def test_a_dcf_is_written_but_never_switches_resets_or_stores(served, psu, node, tmp_path):
    settings = {(0x1017, 0): 500, (0x1801, 1): 0x40000290, (0x2001, 1): 2, (0x2202, 1): 12000}
    commands = {(0x2000, 1): 1, (0x2011, 1): 0, (0x2031, 1): 0, (0x1010, 1): 0x65766173}
    psu.set(remote=True)
    served.traffic()
    result = node.download(dcf(tmp_path, psu, settings | commands))
    assert {frame[6:10] for frame in served.writes()} == {"1710", "0118", "0120", "0222"}
    assert psu.read("heartbeat_time", "bank", "voltage_set") == {
        "heartbeat_time": 0.5,
        "bank": 2,
        "voltage_set": 12,
    }
    assert len(result.skipped) == 4
    assert "2202h sub 1 (voltage_set)" in result.confirmed


@pytest.mark.parametrize(
    ("values", "node_id", "message"),
    [
        ({}, 2, "configures node 2"),
        ({(0x2202, 1): 31000}, 1, r"psu\.dcf:\d+: 2202h sub 1: the value 31000 is above"),
        ({(0x2402, 1): 6000}, 1, "plant's limit"),
        ({(0x1800, 1): 0x602}, 1, "belongs to NMT, SYNC, an SDO"),
        ({(0x1018, 1): 0x99}, 1, "vendor ID 0x99"),
        ({(0x2202, 1): 1000}, 1, "would change values while the output is on"),
    ],
)
def test_a_dcf_that_does_not_fit_writes_nothing(served, psu, tmp_path, values, node_id, message):
    served.virtual.put(remote=True, output=True)
    node = Node(fieldbus.Device(psu.link, limits={"current_set": 5.0}))
    with pytest.raises((InputError, SafetyError), match=message):
        node.download(dcf(tmp_path, psu, {(0x1017, 0): 500, **values}, node_id))
    assert served.writes() == []


def test_the_simulated_node_agrees_with_its_eds_and_comparing_writes_nothing(served, psu):
    comparison = compare_with_eds(psu)
    assert (comparison.differences, comparison.skipped) == ((), 4)
    assert comparison.checked == len(psu.model.objects.objects) - 4
    assert served.writes() == []


def test_each_kind_of_difference(psu):
    dictionary = dictionary_of(psu.model)
    changes = {0x2001: {"subindex": 2}, 0x2201: {"type": TYPES_BY_NAME["UNSIGNED16"]}, 0x2202: {"high": 100}}
    for index, change in (changes | {0x2022: {"access": "rw"}, 0x1018: {"default": 0x99}}).items():
        entry = dataclasses.replace(dictionary.entry(index, 1), **change)
        dictionary.objects[index].entries[entry.subindex] = entry
    assert [(d.index, d.kind) for d in compare_with_eds(psu, dictionary).differences] == [
        (0x1018, "other_identity"),
        (0x2001, "missing"),
        (0x2022, "unreadable"),
        (0x2201, "wrong_size"),
        (0x2202, "outside_limits"),
    ]


def test_closing_a_watch_leaves_no_listener(psu):
    with contextlib.closing(Watch(psu)) as watch:
        Node(psu).start()
    with SyncProducer(psu, 0.01) as sync:
        wait_for(lambda: sync.count)
    psu.get("voltage")
    assert watch.get(0) is None

"""The bridge's OPC UA server, with asyncua's client."""

import asyncio
import time

import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from fieldbus_tools.bridge.settings import Login, Security
from tests.tools.bridge.support import PLANT, WATCHED, audit_of, hold, run_out

ANY_PORT = "opc.tcp://127.0.0.1:0"


async def soon(condition):
    async with asyncio.timeout(30):
        while not await condition():
            await asyncio.sleep(0.02)


def client_for(url):
    """By default, asyncua's client hangs up on a server that takes a second to answer."""
    return Client(url, timeout=30, watchdog_intervall=60)


def node(client, name):
    return client.get_node(f"ns=2;s={name}")


async def status_of(client, name):
    return (await node(client, name).read_data_value(False)).StatusCode.name


async def write(client, **values):
    """One request to psu1; the set of its status codes."""
    nodes = [node(client, f"psu1.{name}") for name in values]
    return {code.name for code in await client.write_values(nodes, list(values.values()), False)}


async def check_description(client):
    voltage = await client.nodes.objects.get_child(["2:psu1", "2:voltage"])
    assert await voltage.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
    unit = await (await voltage.get_child("0:EngineeringUnits")).read_value()
    assert (unit.DisplayName.Text, unit.UnitId) == ("V", 5655636)  # OPC 10000-8, UNECE_to_OPCUA.csv
    for name, top in {
        "psu1.voltage": 80,
        "psu1.current": 100,
        "psu1.current_set": 12.3,
        "load1.power": 2400,
    }.items():
        assert await node(client, f"{name}.EURange").read_value() == ua.Range(0, top)
    assert ua.AccessLevel.CurrentWrite in await node(client, "psu1.output").get_access_level()
    assert ua.AccessLevel.CurrentWrite not in await node(client, "load1.output").get_access_level()


async def check_refusals(client):
    assert await write(client, output=True, current_set=12.4) == {"BadOutOfRange"}
    assert "plant's limit" in await node(client, "psu1.last_refusal").read_value()
    assert await write(client, output=True, voltage_set=float("nan")) == {"BadOutOfRange"}
    assert await write(client, output=True, voltage_set="24") == {"BadTypeMismatch"}
    assert await write(client, output=1) == {"BadTypeMismatch"}
    assert await write(client, voltage=5.0) == {"BadNotWritable"}
    for name, value in {"load1.output": True, "psu1.voltage.EURange": ua.Range(0, 1)}.items():
        with pytest.raises(ua.uaerrors.BadNotWritable):
            await node(client, name).write_value(value)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await client.nodes.objects.add_object(2, "mine")


def test_read_subscribe_command_and_lose_a_device(simulate, bridge, fieldbus_sim):
    plant, psu, load = simulate(), *fieldbus_sim.devices.values()
    load.faults.offline = True
    running = bridge(plant, opcua=ANY_PORT, wait=False)
    changes = []

    class Subscriber:
        def datachange_notification(self, node, value, data):
            changes.append((value, data.monitored_item.Value.StatusCode.name))

    async def told(change):
        return changes[-1:] == [change]

    async def scenario():
        async with client_for(running.urls["opcua"]) as client:
            assert await status_of(client, "load1.voltage") == "BadNoCommunication"
            load.faults.offline = False
            await soon(node(client, "load1.online").read_value)
            await soon(node(client, "psu1.online").read_value)
            await check_description(client)
            await check_refusals(client)
            assert (psu.get("remote"), psu.times_switched_on, load.times_switched_on) == (False, 0, 0)

            subscription = await client.create_subscription(20, Subscriber())
            await subscription.subscribe_data_change(node(client, "psu1.voltage"))
            single = ua.Variant(12.3, ua.VariantType.Float)
            assert await write(client, output=True, voltage_set=24, current_set=single) == {"Good"}
            assert await node(client, "psu1.voltage_set").read_value() == 24
            await soon(lambda: told((24, "Good")))

            psu.faults.offline = True
            await soon(lambda: told((24, "UncertainNoCommunicationLastUsableValue")))
            last = await node(client, "psu1.voltage").read_data_value(False)
            assert last.SourceTimestamp.timestamp() == pytest.approx(
                running.live["psu1"].state.times["voltage"], abs=1e-3
            )
            assert await write(client, output=True) == {"BadNoCommunication"}
            psu.power_cycle()
            psu.faults.offline = False
            await soon(lambda: told((0, "Good")))

    asyncio.run(scenario())
    assert {value for value, _ in changes} == {0, 24}
    assert (psu.times_switched_on, psu.get("output")) == (1, False)
    assert audit_of(plant)[0]["client"].startswith("opcua anonymous at 127.0.0.1")


def test_encryption_credentials_and_a_watchdog_that_knows_its_client(
    simulate, bridge, certificate, fieldbus_sim
):
    security = Security(Login("admin", "s3cret"), *certificate("bridge"))
    running = bridge(simulate(WATCHED), opcua=ANY_PORT, opcua_security=security)
    url, psu, watchdog = (
        running.urls["opcua"],
        fieldbus_sim.devices["psu1"],
        running.commands.watchdogs["psu1"],
    )

    async def client_of(password, *, encrypted=True):
        client = client_for(url)
        client.application_uri = "urn:client"
        if password:
            client.set_user("admin")
            client.set_password(password)
        if encrypted:
            files = map(str, certificate("client"))
            await client.set_security(
                SecurityPolicyBasic256Sha256, *files, server_certificate=str(security.certificate)
            )
        return client

    async def scenario():
        endpoints = await client_for(url).connect_and_get_server_endpoints()
        assert {(e.SecurityMode.name, e.Server.ApplicationUri) for e in endpoints} == {
            ("SignAndEncrypt", "urn:bridge")
        }
        for stranger in (
            await client_of("wrong"),
            await client_of(""),
            await client_of("s3cret", encrypted=False),
        ):
            with pytest.raises(ua.UaError):
                await stranger.connect()
        async with await client_of("s3cret") as first, await client_of("s3cret") as other:
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await first.nodes.objects.add_object(2, "mine")
            assert await write(first, voltage_set=10, output=True) == {"Good"}
            deadline = watchdog._deadline
            assert await write(other, keepalive=1) == {"Good"}
            assert watchdog._deadline == deadline
            await asyncio.sleep(0.05)
            assert await write(first, keepalive=1) == {"Good"}
            assert (watchdog._deadline > deadline, psu.get("output")) == (True, True)
            run_out(watchdog)

            async def is_off():
                return not await node(other, "psu1.output").read_value()

            await soon(is_off)

    asyncio.run(scenario())


def test_a_slow_device_holds_up_no_request_and_a_held_up_bridge_runs_none(simulate, bridge, fieldbus_sim):
    plant, psu = simulate(PLANT + "writable = true\n"), fieldbus_sim.devices["psu1"]
    running = bridge(plant, opcua=ANY_PORT)
    adapter = running.adapters["opcua"]

    async def scenario():
        async with client_for(running.urls["opcua"]) as client:
            release = hold(running.live["psu1"])
            slow = [asyncio.create_task(write(client, voltage_set=volts)) for volts in (5, 10)]
            await asyncio.sleep(0.05)
            await node(client, "load1.output").write_value(False)
            assert not any(task.done() for task in slow)
            release.set()
            assert (await asyncio.gather(*slow), psu.get("voltage_set")) == ([{"Good"}] * 2, 10)

            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("fieldbus_tools.bridge.adapter._CATCHING_UP", 600)
                adapter._pauses._last_tick = time.perf_counter() - 61
                assert await write(client, output=True) == {"BadTimeout"}
                assert await write(client, output=False) == {"Good"}
            assert (psu.times_switched_on, adapter.health.error) == (0, None)

    asyncio.run(scenario())


def test_a_request_with_a_refused_part_does_not_switch_on(simulate, bridge, fieldbus_sim):
    running, psu = bridge(simulate(WATCHED), opcua=ANY_PORT), fieldbus_sim.devices["psu1"]
    watchdog = running.commands.watchdogs["psu1"]

    async def request(client, *items):
        writes = [
            ua.WriteValue(ua.NodeId.from_string(where), attribute, Value=ua.DataValue(ua.Variant(value)))
            for where, value, attribute in items
        ]
        return [code.is_good() for code in await client.uaclient.write(ua.WriteParameters(writes))]

    async def scenario():
        value = ua.AttributeIds.Value
        async with client_for(running.urls["opcua"]) as client:
            for wrong in (
                ("ns=2;s=psu1.voltge_set", 5.0, value),
                ("ns=2;s=psu.voltage_set", 5.0, value),
                ("ns=3;s=psu1.voltage_set", 5.0, value),
                ("ns=2;i=7", 5.0, value),
                ("ns=2;s=psu1.voltage_set.EURange", 5.0, value),
                ("ns=2;s=psu1.voltage_set", 5.0, ua.AttributeIds.Description),
                *(("ns=2;s=psu1.voltage_set", typed, value) for typed in ("5", True, None, [5.0], b"5")),
            ):
                assert await request(client, ("ns=2;s=psu1.output", True, value), wrong) == [False] * 2, wrong
                assert psu.times_switched_on == 0
            assert await write(client, voltage_set=5, output=True) == {"Good"}
            deadline = watchdog._deadline
            assert await write(client, keepalive=1, voltge_set=5) == {"BadNotWritable"}
            assert "Did you mean 'voltage_set'" in await node(client, "psu1.last_refusal").read_value()
            assert await write(client, keepalive=1, voltage_set=999) == {"BadOutOfRange"}
            assert not watchdog._is_in_time(deadline)
            await request(client, ("ns=2;s=psu1.output", False, value), ("ns=2;i=7", 5.0, value))
            assert psu.get("output") is False

    asyncio.run(scenario())

"""Deadbands, judged by node-opcua-client, which shares no code with the server."""

import asyncio
import json
import math
import os
import subprocess
from pathlib import Path

import pytest
from asyncua import Client, ua

from fieldbus_tools.bridge.opcua_filters import _differs
from tests.conftest import missing
from tests.tools.bridge.support import until

STATUS, VALUE, TIMESTAMP = 0, 1, 2
ABSOLUTE, PERCENT = 1, 2
STALE = "UncertainNoCommunicationLastUsableValue"


def deadband(kind, size, trigger=VALUE):
    return {"trigger": trigger, "deadbandType": kind, "deadbandValue": size}


@pytest.fixture
def running(simulate, bridge):
    return bridge(simulate(), opcua="0")


@pytest.fixture
def ask(program, running, tmp_path):
    folders = os.environ.get("NODE_PATH", "").split(os.pathsep)
    if not any(Path(folder, "node-opcua-client").is_dir() for folder in folders):
        missing("node-opcua-client on NODE_PATH")
    script = Path(__file__).with_name("opcua_subscriber.js")
    command = [program("node"), script, running.urls["opcua"], tmp_path / "pki"]
    environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path)}
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as node:

        def call(do, **request):
            print(json.dumps({"do": do, **request}), file=node.stdin, flush=True)
            return json.loads(next(line for line in node.stdout if line.startswith("answer "))[7:])

        yield call
        node.kill()


def test_node_opcua_gets_what_the_standard_says(running, ask, fieldbus_sim):
    def monitor(name, node, data_filter):
        return ask("monitor", name=name, node=f"ns=2;s=psu1.{node}", filter=data_filter)

    def heard(name):
        return [round(value, 1) if status == "Good" else status for value, status in ask("heard")[name]]

    def step(name, *values):
        for value in values:
            running.commands.run("psu1", {name: value}, "test").result()
            until(lambda: heard(name)[-1:] == [value])  # noqa: B023

    for name, node, data_filter in [
        ("voltage_set", "voltage_set", None),
        ("current_set", "current_set", None),
        ("1 V", "voltage_set", deadband(ABSOLUTE, 1)),
        ("1 V with times", "voltage_set", deadband(ABSOLUTE, 1, TIMESTAMP)),
        ("5 % of 80 V", "voltage_set", deadband(PERCENT, 5)),
        ("10 % of the limit", "current_set", deadband(PERCENT, 10)),
        ("status", "voltage_set", deadband(0, 0, STATUS)),
    ]:
        assert monitor(name, node, data_filter) == "Good"
    for node, data_filter, code in [
        ("voltage", deadband(PERCENT, 100.5), "BadDeadbandFilterInvalid"),
        ("voltage", deadband(ABSOLUTE, -1), "BadDeadbandFilterInvalid"),
        ("voltage.Age", deadband(PERCENT, 1), "BadDeadbandFilterInvalid"),
        ("output", deadband(ABSOLUTE, 1), "BadFilterNotAllowed"),
        ("regulation", deadband(PERCENT, 1), "BadFilterNotAllowed"),
        ("nothing", deadband(ABSOLUTE, 1), "BadNodeIdUnknown"),
    ]:
        assert monitor("wrong", node, data_filter) == code

    step("voltage_set", 0.6, 1.2, 1.8, 2.4, 3.9, 4.2, 3.6, 0.4, 0.1)  # a drift, in steps within the deadband
    step("current_set", 1.2, 1.3, 2.4, 2.6)
    assert ask("modify", name="1 V", filter=deadband(PERCENT, -1)) == "BadDeadbandFilterInvalid"
    assert ask("modify", name="1 V", filter=deadband(ABSOLUTE, 0.1)) == "Good"
    until(lambda: heard("1 V")[-1] == 0.1)  # the next reading is beyond the new deadband
    step("voltage_set", 0.7)
    for is_offline, last in (True, STALE), (False, 0.7):
        fieldbus_sim.devices["psu1"].faults.offline = is_offline
        until(lambda: heard("voltage_set")[-1] == last)  # noqa: B023
    until(lambda: heard("current_set")[-1] == 2.6)
    assert heard("1 V") == [0, 1.2, 2.4, 3.9, 0.4, 0.1, 0.7, STALE, 0.7]
    assert heard("1 V with times") == [0, 1.2, 2.4, 3.9, 0.4, STALE, 0.7]
    assert heard("5 % of 80 V") == [0, 4.2, 0.1, STALE, 0.7]
    assert heard("10 % of the limit") == [0, 1.3, 2.6, STALE, 2.6]
    assert heard("status") == [0, STALE, 0.7]


def test_a_filter_of_the_wrong_kind_or_on_another_attribute_is_refused(running):
    async def codes():
        async with Client(running.urls["opcua"], timeout=30) as client:
            subscription, node = (
                await client.create_subscription(50, object()),
                client.get_node("ns=2;s=psu1.voltage"),
            )
            return [
                (await subscription._subscribe([node], attribute, data_filter))[0].name
                for attribute, data_filter in [
                    (ua.AttributeIds.DisplayName, ua.DataChangeFilter()),
                    (ua.AttributeIds.Value, ua.EventFilter()),
                    (ua.AttributeIds.Value, ua.AggregateFilter()),
                ]
            ]

    assert asyncio.run(codes()) == ["BadFilterNotAllowed"] * 2 + ["BadMonitoredItemFilterUnsupported"]


def test_the_edge_of_the_deadband_is_within_it_and_nan_is_reported_once():
    pairs = [(1, 2), (1, 2.001), (1.0, math.nan), (math.nan, math.nan), (math.nan, 1.0), ([1, 1], [1, 3])]
    assert [_differs(*pair, 1.0) for pair in pairs] == [False, True, True, False, True, True]

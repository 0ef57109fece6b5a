"""Seeded random requests over a series' whole list. Whatever they are, two things must hold."""

import contextlib
import random

import pytest

import fieldbus
from fieldbus.virtual.base import RefusalError
from tests.fieldbus.links import MODELS
from tests.fieldbus.rigs import Desk

LIMIT = 4


def a_value(chance, field):
    if field.type in ("bool", "action"):
        return chance.random() < 0.7
    if field.type == "enum":
        return chance.choice(list(field.codes.values()))
    if field.unit:
        return chance.choice([field.minimum or 0, 1, 3, 5, 9])
    return chance.randrange(4)


def play(series, seed, requests):
    chance, desk = random.Random(seed), Desk(MODELS[series], limits={"current_set": LIMIT})
    device, virtual = desk.device, desk.virtual
    virtual.load = 0.01
    fields = [
        field
        for item in virtual.objects
        for field in item.fields
        if device.can_write(field.name) and field.type != "string" and field.guard != "auto_on"
        if item.subindex is None or item.number >= 0x2000
    ]
    currents = [field for field in fields if field.set_value and field.rating == "current"]
    levers = [f for f in fields if f.guard or f.selects or f.type != "percent" or f.name.endswith("_set")]
    keys = [
        f for f in fields if f.guard or f.selects or f.name in ("output", "function_manager", "voltage_set")
    ]
    times_on = 0
    for _ in range(requests):
        if not virtual.get("output") and chance.random() < 0.2:  # someone at the panel
            with contextlib.suppress(RefusalError):  # on a VE3PUID, a limit must move its set value
                (virtual.put if series == "VE3PUID" else virtual.poke)(
                    **{chance.choice(currents).name: chance.choice([1, 9])}
                )
        pools = chance.choices([fields, currents, levers, keys], [1, 1, 2, 4], k=chance.randint(1, 3))
        values = {field.name: a_value(chance, field) for field in map(chance.choice, pools)}
        values |= {"remote": True} if chance.random() < 0.3 else {}
        values |= {"output": chance.random() < 0.7} if chance.random() < 0.2 else {}
        consent, before = chance.random() < 0.5, virtual.times_switched_on
        with contextlib.suppress(fieldbus.FieldbusError):
            device.set(consent=consent, **values)
        for seconds in (0, 0.3, 0.3):
            desk.wait(seconds)
            assert virtual.get("current") <= LIMIT + 0.01, (seed, values, consent)
        was_asked = values.get("output") or (consent and "function_command" in values)
        assert was_asked or virtual.times_switched_on == before, (seed, values, consent)
        times_on += virtual.times_switched_on - before
    return times_on


@pytest.mark.parametrize("series", MODELS)
def test_no_request_passes_a_limit_or_switches_on_unasked(series):
    assert sum(play(series, seed, 150) for seed in range(4)) > 5

"""A user's subclass of VirtualDevice that has only the abstract methods of the first release."""

import time

import pytest

import fieldbus


class Mine(fieldbus.VirtualDevice):
    raise_alarm = clear_alarm = power_cycle = _set_local = _check_access = _evaluate = lambda *_: None

    def _apply(self, values):
        for name, value in values.items():
            self._store(name, value)

    def _live_values(self):
        return {"voltage": self._value("voltage_set") / 2}

    def _holds(self, condition):
        return True


def test_it_is_read_written_and_refuses():
    mine = Mine(fieldbus.find_model("PS 8065-10"), time.perf_counter, 7)
    mine.put(voltage_set=13)
    assert (mine.get("voltage"), mine.get("serial_number")) == (6.5, "7")
    with pytest.raises(fieldbus.DeviceError, match="too high"):
        mine.put(voltage_set=66)

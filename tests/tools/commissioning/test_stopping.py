"""What happens when Ctrl-C comes at the worst moment."""

import threading
import time

import pytest

import fieldbus
from fieldbus.device.putting_back import afterwards
from fieldbus_tools.commissioning.control import in_control
from fieldbus_tools.stopping import on_console_event, orderly_stop


def failing_once(function, error):
    errors = [error]

    def call(*arguments):
        if errors:
            raise errors.pop()
        function(*arguments)

    return call


def trip(psu, prepare):
    with in_control(psu) as control:
        prepare(control)
        control.live = True
        psu.set(output=True)
        raise fieldbus.DeviceError("it tripped")


def test_ctrl_c_while_switching_off_waits_for_that_and_is_not_lost():
    psu = fieldbus.connect("sim://PSI 9080-100")
    psu.switch_off = failing_once(psu.switch_off, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        trip(psu, lambda control: None)
    assert not psu.get("output")


def test_a_drivers_own_error_does_not_end_the_switching_off():
    psu = fieldbus.connect("sim://PSI 9080-100")
    with pytest.raises(fieldbus.DeviceError, match="it tripped"), in_control(psu) as control:
        control.live = True
        psu.set(output=True)
        psu.link.write = failing_once(psu.link.write, OSError("the adapter was pulled"))
        raise fieldbus.DeviceError("it tripped")
    assert not psu.get("output")


def test_an_output_that_is_off_is_not_reported_as_on_because_tidying_failed(caplog):
    psu = fieldbus.connect("sim://PSI 9080-100")
    with pytest.raises(fieldbus.DeviceError):
        trip(
            psu, lambda control: setattr(control, "after_off", failing_once(None, fieldbus.DeviceError("no")))
        )
    assert (psu.get("output"), "STILL BE ON" in caplog.text) == (False, False)


def test_ctrl_c_while_putting_back_waits_for_that():
    done = []
    put_back = failing_once(lambda: done.append(True), KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt), afterwards(put_back, "the settings"):
        pass
    assert done == [True]


def test_a_closing_windows_console_interrupts_and_is_held_until_the_work_is_over():
    """Only our side of it: Windows would call the handler, on a thread of its own."""
    finished = threading.Event()
    console = threading.Thread(target=on_console_event, args=(2, finished))

    def work():
        console.start()
        while True:
            time.sleep(0.01)

    assert not on_console_event(0, finished)
    with pytest.raises(KeyboardInterrupt), orderly_stop():
        work()
    console.join(0.05)
    assert console.is_alive()
    finished.set()
    console.join()

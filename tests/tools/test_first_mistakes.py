"""The errors that a new user meets first say what to try next."""

import socket

import pytest

from fieldbus.errors import InputError, import_extra


@pytest.mark.parametrize(
    ("words", "status", "advice"),
    [
        (("get", "COM3"), 2, "give a URL, such as ea+serial://COM3."),
        (("get", "ea+serial:COM3"), 2, "give a URL, such as ea+serial://COM3."),
        (("get", "PSI 9080-100"), 2, '"sim://PSI 9080-100" for a virtual device'),
        (("get", "ea+serial://no-such-port"), 3, "'fieldbus scan' lists the ports"),
        (("get", "ea+can://peak/0?rid=1&node=1"), 2, "Did you mean 'pcan'?"),
        (
            ("set", "psu1", "voltage=24"),
            2,
            "voltage is read-only. To change the set value, write voltage_set.",
        ),
        (("scan", "no-such-port"), 3, "no port or bus could be scanned"),
        (("decode", "examples/night.asc"), 2, "'fieldbus init --examples' writes the example files"),
        (("show", "drive.eds"), 2, "Check the path"),
        (("monitor",), 2, "name another plant file with -p"),
    ],
)
def test_the_error_says_what_to_try(cli, tmp_path, monkeypatch, words, status, advice):
    monkeypatch.chdir(tmp_path)
    cli("init")
    result = cli(*words)
    assert result.status == status
    assert advice in result.err


def test_a_closed_tcp_port_is_not_blamed_on_a_driver(cli):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = cli("get", f"ea+tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert "Check the host and the port" in result.err
    assert "driver" not in result.err


def test_a_missing_extra_is_installed_without_a_clone():
    with pytest.raises(InputError, match=r'pip install "fieldbus-toolkit\[bridge\]"'):
        import_extra("no_such_package", "bridge")

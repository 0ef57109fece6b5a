"""The connection, against snap7's own server."""

import socket

import pytest

from fieldbus.errors import InputError, LinkError, NoAnswerError
from fieldbus.links.address import parse_url
from profibus_dpv1.s7.block_server import BlockServer
from profibus_dpv1.s7.connection import BlockError, Connection, Endpoint


def connect(server, db=7, timeout=10.0):
    return Connection(Endpoint("127.0.0.1", server.port, db=db), timeout)


def test_a_url_names_cpu_and_block():
    assert Endpoint.of(parse_url("s7://Plc-1")) == Endpoint("plc-1", 102, 0, 1, 100)
    assert Endpoint.of(parse_url("s7://127.0.0.1:1102/?db=7&slot=2")) == Endpoint("127.0.0.1", 1102, 0, 2, 7)


@pytest.mark.parametrize("rest", ["", "a b", "plc:0", "plc:70000", "plc:x", "plc?db=0", "plc?rack=8"])
def test_a_bad_url_is_refused(rest):
    with pytest.raises(InputError):
        Endpoint.of(parse_url(f"s7://{rest}"))


def test_reads_and_writes_span_several_requests():
    block, data = bytearray(2000), bytes(range(250)) * 6
    with BlockServer({7: block}) as server:
        connection = connect(server)
        connection.write(10, data)
        assert block[10:1510] == data == connection.read(10, 1500)


@pytest.mark.parametrize(("db", "size"), [(8, 2), (7, 11)])
def test_a_missing_or_short_block_says_what_to_check(db, size):
    with BlockServer({7: bytearray(10)}) as server, pytest.raises(BlockError, match="PUT/GET"):
        connect(server, db).read(0, size)


def test_it_comes_back_after_a_restart_of_the_plc():
    with BlockServer({7: bytearray(b"old")}) as server:
        connection = connect(server)
        assert (connection.read(0, 3), connection.generation) == (b"old", 1)
    for _ in range(2):
        with pytest.raises(LinkError):
            connection.read(0, 3)
    with BlockServer({7: bytearray(b"new")}, server.port):
        assert (connection.read(0, 3), connection.generation) == (b"new", 2)


def test_a_late_reply_does_not_answer_the_next_request():
    with BlockServer({7: bytearray(b"ab")}) as server:
        connection = connect(server, timeout=0.05)
        with server.locked(7), pytest.raises(NoAnswerError, match="did not answer"):
            connection.read(0, 1)
        connection.timeout = 10
        assert connection.read(1, 1) == b"b"


def test_the_server_is_on_loopback_and_shares_its_port_with_none():
    with BlockServer({}) as server:
        assert server._server.server_socket.getsockname()[0] == "127.0.0.1"
        socket.create_connection(("127.0.0.1", server.port)).close()
        with pytest.raises(LinkError, match="Choose another port"):
            BlockServer({}, server.port)

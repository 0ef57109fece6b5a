"""A DCF goes only into the product that it was made for."""

import pytest

from canopen_node import Node
from fieldbus.errors import InputError
from tests.canopen_node.host.test_services import dcf
from tests.waiting import wait_for

HEARTBEAT = {(0x1017, 0): 500}


@pytest.fixture(autouse=True)
def identity(served):
    served.virtual.poke(product_code=7, revision_number=2)


@pytest.mark.parametrize(
    ("values", "message"),
    [({(0x1018, 2): 8}, "product code 0x8, but .* has 0x7"), ({(0x1000, 0): 0x191}, "device type 0x191")],
)
def test_another_product_gets_nothing(served, psu, tmp_path, values, message):
    with pytest.raises(InputError, match=message):
        Node(psu).download(dcf(tmp_path, psu, HEARTBEAT | values))
    assert served.writes() == []


def test_the_product_number_in_the_file_s_head_counts_too(served, psu, tmp_path):
    path = dcf(tmp_path, psu, HEARTBEAT)
    path.write_bytes(path.read_bytes().replace(b"OrderCode=", b"ProductNumber=8\r\nOrderCode="))
    with pytest.raises(InputError, match="product code 0x8"):
        Node(psu).download(path)
    assert served.writes() == []


def test_another_revision_is_a_warning(psu, tmp_path, caplog):
    Node(psu).download(dcf(tmp_path, psu, HEARTBEAT | {(0x1018, 2): 7, (0x1018, 3): 3}))
    assert psu.get("heartbeat_time") == 0.5
    wait_for(lambda: "is for revision 0x3" in caplog.text)

import pytest

from tests.canopen_node.bench import Served


@pytest.fixture
def served(fieldbus_sim):
    served = Served(fieldbus_sim)
    yield served
    served.tap.shutdown()


@pytest.fixture
def psu(served):
    with served.connect() as device:
        yield device

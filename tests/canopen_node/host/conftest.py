import pytest

from tests.canopen_node.host.vendor import Vendor


@pytest.fixture
def serve(fieldbus_sim, tmp_path):
    """Serves another vendor's node: ``serve(node_changes, host_changes)``."""
    served = []

    def call(*changes, **options):
        served.append(Vendor(fieldbus_sim, tmp_path, *changes, **options))
        return served[-1]

    yield call
    for node in served:
        node.tap.shutdown()


@pytest.fixture
def node(serve):
    return serve()


@pytest.fixture
def drive(node):
    with node.connect() as device:
        yield device

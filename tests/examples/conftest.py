import pytest

from fieldbus import plugins
from tests.conftest import missing


@pytest.fixture(autouse=True)
def _needs_the_plug_in():
    if "acme+serial" not in plugins.names("links"):
        missing("the example plug-in: pip install --no-deps --editable examples/acme-supply")

"""A pytest fixture for testing rig scripts without hardware. It loads by itself once the toolkit is installed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from fieldbus.sim.simulation import Simulation

pytest.register_assert_rewrite("fieldbus.conformance")


@pytest.fixture
def fieldbus_sim() -> Iterator[Simulation]:
    """A ``Simulation`` that ends with the test: ``url = fieldbus_sim.serve("PSI 9080-100", "ea+serial")``."""
    from fieldbus.sim.simulation import Simulation

    with Simulation() as simulation:
        yield simulation

"""Mixed operations on every link, through ``Device``, ``run``, the bridge and ``Rig``, under all simulated faults."""

from bench.soak.rounds import one_round
from bench.soak.station import FAILURES

__all__ = ["FAILURES", "one_round"]

"""CANopen: the network services of a connected device."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fieldbus.plugins import lazy_exports

if TYPE_CHECKING:
    from canopen_node.host.comparison import compare_with_eds
    from canopen_node.host.node import Node, wake
    from canopen_node.host.sync import SyncProducer
    from canopen_node.host.watching import Watch
    from canopen_node.sim.virtual import VirtualNode

__all__ = ["Node", "SyncProducer", "VirtualNode", "Watch", "compare_with_eds", "wake"]

# They load on first use, so that decoding a trace does not wait for python-can.
__getattr__ = lazy_exports(
    __name__,
    {
        "Node": "host.node",
        "SyncProducer": "host.sync",
        "VirtualNode": "sim.virtual",
        "Watch": "host.watching",
        "compare_with_eds": "host.comparison",
        "wake": "host.node",
    },
)

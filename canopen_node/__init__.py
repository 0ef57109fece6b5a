"""CANopen: the network services of a connected device."""

from typing import TYPE_CHECKING

from fieldbus.exports import lazy_exports

if TYPE_CHECKING:
    from canopen_node.host.comparison import compare_with_eds as compare_with_eds
    from canopen_node.host.node import Node as Node
    from canopen_node.host.node import wake as wake
    from canopen_node.host.sync import SyncProducer as SyncProducer
    from canopen_node.host.watching import Watch as Watch
    from canopen_node.sim.virtual import VirtualNode as VirtualNode

# Loaded on first use, so that decoding a trace does not wait for python-can.
_MODULES = {
    "canopen_node.host.comparison": ["compare_with_eds"],
    "canopen_node.host.node": ["Node", "wake"],
    "canopen_node.host.sync": ["SyncProducer"],
    "canopen_node.host.watching": ["Watch"],
    "canopen_node.sim.virtual": ["VirtualNode"],
}

__all__, __getattr__, __dir__ = lazy_exports(__name__, _MODULES)

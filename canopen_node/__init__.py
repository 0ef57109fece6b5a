"""CANopen: the network services of a connected device."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from canopen_node.host.comparison import compare_with_eds
    from canopen_node.host.node import Node, wake
    from canopen_node.host.sync import SyncProducer
    from canopen_node.host.watching import Watch

__all__ = ["Node", "SyncProducer", "Watch", "compare_with_eds", "wake"]

_MODULES = {
    "Node": "node",
    "SyncProducer": "sync",
    "Watch": "watching",
    "compare_with_eds": "comparison",
    "wake": "node",
}


def __getattr__(name: str) -> Any:
    """Load on first use, so that decoding a trace does not wait for python-can."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.host.{_MODULES[name]}"), name)

"""A panel for a plant in the browser."""

from fieldbus_tools.web.panel import Panel
from fieldbus_tools.web.server import PanelServer

__all__ = ["Panel", "PanelServer"]

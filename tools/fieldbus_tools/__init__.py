"""The ``fieldbus`` command and what it is built from: traces, commissioning, bridge, web."""

from typing import TYPE_CHECKING

from fieldbus.exports import lazy_exports

if TYPE_CHECKING:
    from fieldbus_tools.checking import check as check
    from fieldbus_tools.exporting import Conversion as Conversion
    from fieldbus_tools.exporting import convert as convert
    from fieldbus_tools.exporting import export as export
    from fieldbus_tools.new_plant.api import InitResult as InitResult
    from fieldbus_tools.new_plant.api import init as init
    from fieldbus_tools.traces.decoding import Decoding as Decoding
    from fieldbus_tools.traces.decoding import decode as decode
    from fieldbus_tools.traces.explaining import explain_can as explain_can
    from fieldbus_tools.traces.guess import Guess as Guess
    from fieldbus_tools.traces.guess import guess_plant as guess_plant
    from fieldbus_tools.traces.live.listeners import MonitorResult as MonitorResult
    from fieldbus_tools.traces.live.monitoring import monitor as monitor
    from fieldbus_tools.web.server import serve_panel as serve_panel

_MODULES = {
    "fieldbus_tools.checking": ["check"],
    "fieldbus_tools.exporting": ["Conversion", "convert", "export"],
    "fieldbus_tools.new_plant.api": ["InitResult", "init"],
    "fieldbus_tools.traces.decoding": ["Decoding", "decode"],
    "fieldbus_tools.traces.explaining": ["explain_can"],
    "fieldbus_tools.traces.guess": ["Guess", "guess_plant"],
    "fieldbus_tools.traces.live.listeners": ["MonitorResult"],
    "fieldbus_tools.traces.live.monitoring": ["monitor"],
    "fieldbus_tools.web.server": ["serve_panel"],
}

__all__, __getattr__, __dir__ = lazy_exports(__name__, _MODULES)

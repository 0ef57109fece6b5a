"""A plant on OPC UA, MQTT, Modbus TCP, an S7 data block and HTTP. Start with ``Bridge``."""

from fieldbus_tools.bridge.service import Bridge, write_s7_source
from fieldbus_tools.bridge.settings import BridgeSettings, Login, Security
from fieldbus_tools.live import State

__all__ = ["Bridge", "BridgeSettings", "Login", "Security", "State", "write_s7_source"]

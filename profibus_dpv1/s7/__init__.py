"""Devices behind a Siemens PLC, reached through the data block that ``profibus_dpv1.plc`` generates."""

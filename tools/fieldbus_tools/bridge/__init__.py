"""``fieldbus bridge``: a live plant over OPC UA, MQTT, an S7 data block and HTTP."""

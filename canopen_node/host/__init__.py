"""The host's side of CANopen: the link and the network services."""

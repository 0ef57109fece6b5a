"""The node's side of CANopen, for the simulator."""

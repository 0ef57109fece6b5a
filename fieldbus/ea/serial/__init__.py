"""EA's protocol on RS232 and USB, and through a device server."""

"""EA's protocol on CAN, in both ID systems."""

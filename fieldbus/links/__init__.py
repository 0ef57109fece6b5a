"""What all links share: addresses, the Link class, CAN buses and serial ports."""

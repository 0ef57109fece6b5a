"""The ASCII command set of Kniel's VE3PUID, on RS232."""

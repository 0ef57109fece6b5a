"""Reading and writing XDD and XDC files (CiA 311)."""

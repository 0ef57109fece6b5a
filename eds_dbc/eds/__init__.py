"""Reading and writing EDS and DCF files (CiA 306)."""

"""All that is Kniel's: the VE3PUID's object list, family, RS232 link and virtual device."""

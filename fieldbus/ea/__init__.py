"""All that is EA Elektro-Automatik's: object lists, families, links and virtual devices."""

"""Tables as users save them from a spreadsheet: CSV in any locale, and .xlsx."""

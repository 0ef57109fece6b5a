"""The rules and operations of EA's supplies and loads."""

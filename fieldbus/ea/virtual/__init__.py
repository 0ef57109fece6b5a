"""EA's virtual supplies and loads."""

from tests.exact.clock import clock  # noqa: F401 (a fixture)

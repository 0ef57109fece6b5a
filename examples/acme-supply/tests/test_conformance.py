"""The toolkit's safety rules, on a local port and through a device server."""

from fieldbus import conformance


class TestAcme(conformance.Suite):
    cases = (
        conformance.Case("ACME 60-20", "acme+serial", alarm="overtemperature"),
        conformance.Case("ACME 30-40", "acme+serial", {"unit_id": 7, "tcp": True}, alarm="overtemperature"),
    )

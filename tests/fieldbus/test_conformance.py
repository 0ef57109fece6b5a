"""The conformance suite on every series and link that go together, through real ptys, sockets and libraries."""

from fieldbus import conformance
from tests.fieldbus.links import LINKS, MODELS, PAIRS


def case_of(series, link):
    _, scheme, options, quick = next(row for row in LINKS if row[0] == link)
    return conformance.Case(
        MODELS[series],
        scheme,
        options,
        quick,
        alarm="overtemperature" if series == "VE3PUID" else "OT",
        can_acknowledge=link != "gpib",  # only *RST would acknowledge there, and that switches off too
        reads_texts=scheme != "scpi+visa",
        drops_late_writes=link == "s7",
        name=f"{link}-{series.replace(' ', '')}",
    )


class TestOurLinks(conformance.Suite):
    cases = tuple(case_of(*pair) for pair in PAIRS)

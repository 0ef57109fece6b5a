"""Every series with every link that it has, and a device served on one of them."""

from dataclasses import dataclass

import fieldbus

MODELS = {
    "PSI 9000": fieldbus.find_model("PSI 9080-100"),
    "PSI 8000": fieldbus.find_model("PSI 8032-20T").rated(power=640.0),
    "PS 8000": fieldbus.find_model("PS 8065-10"),
    "PSI 800 R": fieldbus.find_model("PSI 865-10 R").rated(power=650.0),
    "EL 3000": fieldbus.find_model("EL 3160-060"),
    "EL 9000": fieldbus.find_model("EL 9080-200"),
    "VE3PUID": fieldbus.find_model("VE3PUID 30.125"),
}

# A name for the test, the scheme, the server's options, and the client's options that make it quick.
LINKS = [
    ("serial", "ea+serial", {}, "settle=0"),
    ("tcp", "ea+tcp", {}, "settle=0"),
    ("can-old", "ea+can", {"rid": 3, "node": 15}, "settle=0"),
    ("can-new", "ea+can", {"base_id": 0x680, "interface": "virtual"}, "settle=0"),
    ("vxi11", "scpi+visa", {}, "gap=0"),
    ("gpib", "scpi+visa", {"card": "IF-G1"}, "gap=0"),
    ("ascii", "ve3+serial", {}, ""),
    ("canopen", "canopen", {}, ""),
    ("dp", "dp", {"cycle": 0.01}, ""),
    ("s7", "s7", {"cycle": 0.01}, ""),
]

PAIRS = [
    (series, name)
    for series, model in MODELS.items()
    for name, scheme, options, _ in LINKS
    if scheme in model.objects.links and ("base_id" not in options or "new" in model.objects.id_systems)
]


@dataclass
class Bench:
    """A virtual device, its URL, and the link's name."""

    virtual: fieldbus.VirtualDevice
    url: str
    link: str

    def connect(self, options=""):
        return fieldbus.connect(with_options(self.url, options))


def with_options(url, options):
    return f"{url}{'&' if '?' in url else '?'}{options}" if options else url


def serve(simulation, series, link):
    _, scheme, options, quick = next(row for row in LINKS if row[0] == link)
    virtual = fieldbus.virtual_device(MODELS[series])
    return Bench(virtual, with_options(simulation.serve(virtual, scheme, **options), quick), link)

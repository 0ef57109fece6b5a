"""A plant's exported program on a PLC, with virtual supplies and a clock that the test turns."""

import random

import fieldbus
from profibus_dpv1.plc.export import plant_files
from profibus_dpv1.plc.interface import Status
from profibus_dpv1.plc.program import plant_programs
from profibus_dpv1.sim.plc import SimulatedPlc, Slave

SCAN = 0.11
PSI = 'model = "PSI 9080-100"\nlimits = { current_set = 50 }'


def plant_of(folder, *devices, bus=""):
    """Devices psu1, psu2 and so on, at addresses from 5 up."""
    text = f'[bus.dp]\ntype = "profibus"\nbaudrate = 187500\n{bus}\n'
    for number, keys in enumerate(devices, 1):
        text += f'[device.psu{number}]\nbus = "dp"\naddress = {number + 4}\n{keys}\n'
    (folder / "plant.toml").write_text(text, "utf-8")
    return fieldbus.load_plant(folder / "plant.toml")


class LoggingSlave(Slave):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.writes, self.reads = [], []

    def start(self, index, length, data):
        self.reads.append(index) if data is None else self.writes.append((index, data.hex()))
        super().start(index, length, data)


class Bench:
    """``engine`` is "awlsim" or "python". ``actual`` is a model that stands where the first one is planned."""

    def __init__(self, plant, engine, actual=None, own_timer=False):
        self.now = 0.0
        self.program = plant_programs(plant)["dp"]
        self.devices, self.slaves = [], {}
        for station in self.program.stations:
            link = plant.devices[station.name].system_link
            device = fieldbus.virtual_device(actual or station.card.model, clock=self.clock, system_link=link)
            device.load, actual = 4, None
            self.devices.append(device)
            self.slaves[station.address] = LoggingSlave(
                device, self.clock, self.program.cycle, station.card.layout
            )
        self.device, self.slave = self.devices[0], self.slaves[5]
        if engine == "python":
            self.plc = SimulatedPlc(self.program, self.slaves, self.clock)
        else:
            from tests.profibus_dpv1.plc.awlsim_plc import AwlsimPlc

            clock = None if own_timer else self.clock
            self.plc = AwlsimPlc(plant_files(plant), "dp", self.program, self.slaves, clock)
        self.scan(restart=True)

    def clock(self):
        return self.now

    def scan(self, restart=False):
        self.now += SCAN
        self.plc.scan(restart=restart)

    def run(self, seconds):
        for _ in range(round(seconds / SCAN)):
            self.scan()

    def until(self, condition, seconds=30):
        for _ in range(round(seconds / SCAN)):
            self.scan()
            if condition():
                return
        raise AssertionError(f"not in {seconds} s; the status is {self.status!r}")

    def get(self, name, part="dev_psu1"):
        place = self.program.parts[part]
        return place.structure.members[name].get(self.plc.data, place.start)

    def put(self, part="dev_psu1", **values):
        place = self.program.parts[part]
        place.structure.put(self.plc.data, place.start, values)

    @property
    def status(self):
        return Status(self.get("status"))

    def online(self):
        self.until(lambda: self.get("valid"))
        return self

    def command(self, **values):
        """Change inputs, and give the status when the block is no longer busy."""
        self.put(**values)
        self.until(lambda: not self.get("busy"))
        return self.status

    def post(self, index, value=None, length=0, age=0):
        token = self.get("reply_token", "box_psu1") + 1
        life = self.get("life", "img_psu1") - age
        request = {"token": token, "life": life, "index": index, "length": length, "value": value or 0}
        self.put("box_psu1", **{f"request_{name}": each for name, each in request.items()})
        return token

    def mail(self, *arguments, **keys):
        """A PC's request, and the status of its reply."""
        token = self.post(*arguments, **keys)
        self.until(lambda: self.get("reply_token", "box_psu1") == token)
        return Status(self.get("reply_status", "box_psu1"))


def restart_plc(bench):
    bench.scan(restart=True)


def restart_slave(bench):
    bench.device.power_cycle()


def pull_cable(bench):
    bench.device.faults.offline = True
    bench.run(1)
    bench.device.faults.offline = False


def halt_plc(bench):
    """A STOP after which nobody tells the block."""
    bench.now += 60


UPSETS = [restart_plc, restart_slave, pull_cable, halt_plc]


def stir(bench, chance):
    """One random act of a PLC program, a PC, or the world."""
    match chance.randrange(14):
        case 0 | 1 | 2:
            bench.put(output=not bench.get("output"))
        case 3:
            bench.put(remote=chance.random() < 0.8)
        case 4 | 5:
            name, top = chance.choice([("voltage_set", 82), ("current_set", 52), ("power_set", 3100)])
            bench.put(**{name: chance.uniform(-1, top)})
        case 6:
            bench.put(**{name: chance.random() < 0.3 for name in ("read_alarms", "acknowledge", "pc_locked")})
        case 7:
            bench.post(chance.randrange(16), length=chance.choice([2, 6, 16]))
        case 8:
            bench.post(*chance.choice([(6, 0x0100), (6, 0x1010), (7, chance.randrange(30000))]))
        case 9:
            chance.choice(UPSETS)(bench)
        case 10:
            bench.device.raise_alarm("OV")
            bench.device.clear_alarm()
        case 11:
            bench.device.faults.inject(chance.choice(["drop", "delay"]))
        case _:
            bench.put(remote=True)


def run_in_step(one, other, scans, seed=3):
    """Stir two benches alike. Their data blocks and their writes must be the same after every scan."""
    runs, statuses = [(bench, random.Random(seed)) for bench in (one, other)], set()
    for _ in range(scans):
        for bench, chance in runs:
            if chance.random() < 0.06:
                stir(bench, chance)
            bench.scan()
        assert (one.plc.data, one.slave.writes) == (other.plc.data, other.slave.writes)
        statuses.add(one.status)
    assert len(statuses) >= 5
    assert len(one.slave.writes) >= 10

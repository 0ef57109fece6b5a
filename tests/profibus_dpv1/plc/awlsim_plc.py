"""The exported STL in awlsim, with the same face as the simulated PLC.

awlsim has no SFB 52 and 53, so stand-ins pass those calls to simulated cards. A third lets the test own the clock.
"""

from unittest import mock

import awlsim.core.main  # first: its modules import each other, and work only in this order
from awlsim.awlcompiler import AwlParser
from awlsim.core.blockinterface import BlockInterfaceField
from awlsim.core.memory import (
    AwlMemoryObject_asBytes,
    AwlMemoryObject_asScalar,
    make_AwlMemoryObject_fromScalar,
)
from awlsim.core.symbolparser import SymTabParser
from awlsim.core.systemblocks import system_sfb

ENGLISH = 1
OB1 = """
ORGANIZATION_BLOCK OB 1
BEGIN
      CALL  "{block}", "{instance}" (restart := M 0.0);
END_ORGANIZATION_BLOCK
"""


def interface(inputs, outputs):
    def fields(text):
        return tuple(BlockInterfaceField(*pair.split(":")) for pair in text.split())

    return {BlockInterfaceField.FTYPE_IN: fields(inputs), BlockInterfaceField.FTYPE_OUT: fields(outputs)}


class StandIn(system_sfb.SFB):
    def get(self, name):
        return AwlMemoryObject_asScalar(self.fetchInterfaceFieldByName(name))

    def put(self, name, value):
        bits = {"ET": 32, "STATUS": 32, "LEN": 16}.get(name, 1)
        self.storeInterfaceFieldByName(name, make_AwlMemoryObject_fromScalar(int(value), bits))

    def record(self):
        return AwlMemoryObject_asBytes(self.fetchInterfaceFieldByName("RECORD"))


class AwlsimPlc:
    def __init__(self, files, stem, program, slaves, clock):
        """With ``clock`` None, awlsim's own timer runs."""
        self._program, self._slaves = program, slaves
        self._by_id = {station.record_address: slaves[station.address] for station in program.stations}
        self._writing = {}
        self._image = bytearray(65536)
        stand_ins = {52: self._record_call(52), 53: self._record_call(53)}
        stand_ins |= {4: self._timer(clock)} if clock else {}
        with mock.patch.dict(system_sfb._SFB_table, stand_ins):
            self._sim = sim = awlsim.core.main.AwlSim()
            sim.reset()
            self._cpu = sim.getCPU()
            self._cpu.getConf().setConfiguredMnemonics(ENGLISH)
            self._cpu.getSpecs().setNrInputs(2048)
            self._cpu.setCycleTimeLimit(60)
            self._cpu.reallocate()
            sim.loadSymbolTable(
                SymTabParser.parseText(files[f"{stem}.symbols.asc"].decode(), mnemonics=ENGLISH)
            )
            ob1 = OB1.format(block=program.block_name, instance=program.instance_name)
            for text in (files["ea_blocks.awl"].decode(), files[f"{stem}.plc.awl"].decode(), ob1):
                parser = AwlParser()
                parser.parseText(text)
                sim.load(parser.getParseTree())
            sim.build()
            sim.startup()
        self._cpu.setPeripheralReadCallback(lambda _, bits, at: self._image[at : at + bits // 8])
        self.data = bytearray(self._memory(program.db).getDataBytes())

    def _memory(self, number):
        return self._cpu.getDB(number).structInstance.memory

    def scan(self, *, restart=False):
        for station in self._program.stations:
            inputs = self._slaves[station.address].inputs()
            self._image[station.io_address : station.io_address + len(inputs)] = inputs
        self._cpu.flags.setDataBytes(bytearray([restart, 0]))
        self._memory(self._program.db).setDataBytes(bytearray(self.data))
        self._sim.runCycle()
        self.data[:] = self._memory(self._program.db).getDataBytes()

    def _timer(self, clock):
        class Timer(StandIn):
            name = (4, "TON", "stand-in")
            interfaceFields = interface("IN:BOOL PT:TIME", "Q:BOOL ET:TIME")

            def run(self):
                self.put("ET", clock() * 1000)

        return Timer

    def _record_call(self, number):
        plc, is_write = self, number == 53
        length, done = ("LEN", "DONE") if is_write else ("MLEN", "VALID")

        class RecordCall(StandIn):
            name = (number, "WRREC" if is_write else "RDREC", "stand-in")
            interfaceFields = interface(
                f"REQ:BOOL ID:DWORD INDEX:INT {length}:INT RECORD:ANY",
                f"{done}:BOOL BUSY:BOOL ERROR:BOOL STATUS:DWORD" + ("" if is_write else " LEN:INT"),
            )

            def run(self):
                get, put = self.get, self.put
                slave = plc._by_id[get("ID")]
                outcome = slave.result() if plc._writing.get(slave) is is_write else None
                if get("REQ"):
                    assert not slave.is_busy, "two records at a time"
                    memory, at, size = plc._resolve(self.record())
                    assert get(length) <= size
                    plc._writing[slave] = is_write
                    data = bytes(memory.getDataBytes()[at : at + get(length)]) if is_write else None
                    slave.start(get("INDEX"), get(length), data)
                put("BUSY", slave.is_busy and plc._writing[slave] is is_write)
                put(done, bool(outcome and not outcome.status))
                put("ERROR", bool(outcome and outcome.status))
                if outcome:
                    put("STATUS", outcome.status)
                if outcome and not is_write:
                    memory, at, _ = plc._resolve(self.record())
                    data = bytearray(memory.getDataBytes())
                    data[at : at + len(outcome.data)] = outcome.data
                    memory.setDataBytes(data)
                    put("LEN", len(outcome.data))

        return RecordCall

    def _resolve(self, pointer):
        """An ANY pointer: 10h, type, count, block, area, bit address. awlsim counts from the caller's instance."""
        bit = int.from_bytes(pointer[7:10]) + self._cpu.callStackTop.prevAR2value % 2**24
        size = {2: 1, 4: 2, 6: 4}[pointer[1]] * int.from_bytes(pointer[2:4])
        return self._memory(self._program.instance_db), bit // 8, size

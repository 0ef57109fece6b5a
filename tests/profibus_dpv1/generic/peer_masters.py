"""pyprofibus's master for one slave after another: ``peer_masters.py CONF...``.

It sends 5A in every output byte. For each slave it prints ``result HEX`` with the inputs, or ``result timeout``.
"""

import sys
import time

from pyprofibus import PbConf

for path in sys.argv[1:]:
    config = PbConf.fromFile(path)
    master, sizes = config.makeDPM(), config.slaveConfs[0]
    slave = sizes.makeDpSlaveDesc()
    master.addSlave(slave)
    master.initialize()
    result, rounds, deadline = "timeout", 0, time.perf_counter() + 20
    while result == "timeout" and time.perf_counter() < deadline:
        slave.setMasterOutData(bytearray([0x5A] * sizes.inputSize))
        handled = master.run()
        rounds += slave.isConnected()
        if handled is not None and (inputs := handled.getMasterInData()) is not None:
            result = bytes(inputs).hex()
        elif not sizes.outputSize and rounds > 20:
            result = ""
        time.sleep(0.002)
    master.destroy()
    print("result", result, flush=True)

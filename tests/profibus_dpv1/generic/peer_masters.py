"""pyprofibus's master for one slave after another: ``peer_masters.py CONF...``.

For each it prints a line: ``inputs HEX``, ``timeout``, or ``unreadable`` where it cannot use the GSD file.
"""

import sys
import time

from pyprofibus import PbConf, ProfibusError

for path in sys.argv[1:]:
    try:
        config = PbConf.fromFile(path)
        slave = config.slaveConfs[0].makeDpSlaveDesc()
    except ProfibusError as error:
        print("result unreadable", str(error).replace("\n", " "), flush=True)
        continue
    master = config.makeDPM()
    master.addSlave(slave)
    master.initialize()
    result, deadline = "timeout", time.monotonic() + 10
    while result == "timeout" and time.monotonic() < deadline:
        slave.setMasterOutData(bytearray([0x5A] * config.slaveConfs[0].inputSize))
        handled = master.run()
        if handled is not None and (inputs := handled.getMasterInData()) is not None:
            result = f"inputs {bytes(inputs).hex()}"
        time.sleep(0.002)
    master.destroy()
    print("result", result, flush=True)

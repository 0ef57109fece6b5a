"""pyprofibus's master as a process of its own: ``peer_master.py CONF OUTPUT_SIZE``.

It prints the slave's inputs in hex, a line for each exchange.
"""

import sys
import time

from pyprofibus import PbConf

config = PbConf.fromFile(sys.argv[1])
master = config.makeDPM()
slave = config.slaveConfs[0].makeDpSlaveDesc()
master.addSlave(slave)
master.initialize()
while True:
    slave.setMasterOutData(bytearray(int(sys.argv[2])))
    handled = master.run()
    if handled is not None and (inputs := handled.getMasterInData()) is not None:
        print("inputs", bytes(inputs).hex(), flush=True)
    time.sleep(0.002)

"""Signals for a command that a test has started on Windows.

A console sends Ctrl-C to all of its programs, pytest included, and Wine cannot send Ctrl-Break. So the test writes
the signal's number into a file, and a thread in the command raises it. Windows also delivers it on a new thread.
"""

import runpy
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path


class SignalledProcess(subprocess.Popen):
    """The command ``fieldbus``. SIGINT stands for Ctrl-C, and SIGTERM for Ctrl-Break."""

    def __init__(self, arguments, mailbox, **options):
        self._mailbox = mailbox
        mailbox.touch()
        super().__init__([sys.executable, __file__, mailbox, *arguments], **options)

    def send_signal(self, sig):
        with self._mailbox.open("ab") as file:
            file.write(bytes([signal.SIGBREAK if sig == signal.SIGTERM else sig]))

    def terminate(self):
        self.send_signal(signal.SIGTERM)


def raise_signals(mailbox):
    with mailbox.open("rb", buffering=0) as file:
        while True:
            for number in file.read():
                signal.raise_signal(number)
            time.sleep(0.02)


if __name__ == "__main__":
    threading.Thread(target=raise_signals, args=[Path(sys.argv.pop(1))], daemon=True).start()
    sys.path[0] = str(Path.cwd())  # as with python -m
    runpy.run_module("fieldbus_tools", run_name="__main__", alter_sys=True)

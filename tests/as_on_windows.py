"""Imports all our modules as Windows would, and prints the URL and a reading of each serial simulator.

Other people's packages are loaded first, for this system: only ours are held to what Windows has.
"""

import importlib
import os
import pkgutil
import signal
import sys

PACKAGES = ("fieldbus", "eds_dbc", "gsd", "canopen_node", "profibus_dpv1", "fieldbus_tools")
POSIX_MODULES = ("termios", "pty", "tty", "fcntl", "resource", "pwd", "grp")
POSIX_NAMES = {
    os: ("openpty", "fork", "getuid", "setsid", "killpg", "set_blocking", "O_NONBLOCK"),
    signal: ("SIGHUP", "SIGQUIT", "SIGKILL", "SIGTSTP", "SIGPIPE", "SIGALRM", "SIGUSR1", "pthread_sigmask"),
}


def import_all():
    for package in PACKAGES:
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)


def main():
    import_all()
    for name in [name for name in sys.modules if name.partition(".")[0] in PACKAGES]:
        del sys.modules[name]
    sys.modules.update(dict.fromkeys(POSIX_MODULES))
    for module, names in POSIX_NAMES.items():
        for name in names:
            vars(module).pop(name, None)
    platform, sys.platform = sys.platform, "win32"
    import_all()
    sys.platform = platform

    import fieldbus

    with fieldbus.Simulation() as simulation:
        for url in (
            simulation.serve("PSI 9080-100", "ea+serial"),
            simulation.serve("VE3PUID 30.125", "ve3+serial"),
            simulation.serve("PS 8065-10", "dp", cycle=0.02),
        ):
            with fieldbus.connect(f"{url}{'&' if '?' in url else '?'}timeout=10") as device:
                print(url, device.get("output"))


if __name__ == "__main__":
    main()

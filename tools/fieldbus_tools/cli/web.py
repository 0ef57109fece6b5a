"""``fieldbus web``."""

from __future__ import annotations

import contextlib
import threading
import time
import webbrowser
from typing import Any

import click

from fieldbus_tools.cli._options import integer_option, plant_option, repeated_option
from fieldbus_tools.cli._output import remark
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.web.server import LOOPBACK, serve_panel


@click.command("web")
@plant_option
@click.option(
    "--allow-write", is_flag=True, help="Allow writes. Without this option, the web panel only reads."
)
@click.option("--leave-on", is_flag=True, help="Do not switch outputs off when the command ends.")
@click.option(
    "--host",
    default=LOOPBACK,
    show_default=True,
    help="The address to listen on. 0.0.0.0 allows access from other computers.",
)
@integer_option("--port", 0, 65535, default=8750, help="The TCP port. 0 chooses a free port.")
@repeated_option(
    "--name", "names", metavar="HOST", help="A host name under which browsers may reach this computer."
)
@click.option(
    "--token",
    default="",
    envvar="FIELDBUS_WEB_TOKEN",
    show_envvar=True,
    help="Use this access token in place of a random one.",
)
@click.option("--open", "open_browser", is_flag=True, help="Open the page in this computer's browser.")
@orderly_stop()
def command(open_browser: bool, allow_write: bool, **options: Any) -> None:
    """Show the plant in a web panel until Ctrl-C: live values, alarms, trends, objects, traffic and files.

    The first line of output is the address to open in a browser. It contains the access token. When the
    command ends, it switches off the outputs that were switched on from the web panel.

    \b
    Examples:
      fieldbus web --open
      fieldbus web --allow-write
    """
    with contextlib.suppress(KeyboardInterrupt), serve_panel(allow_write=allow_write, **options) as url:
        note_switching_on(allow_write)
        click.echo(url)
        remark(f"The web panel is {'able to WRITE' if allow_write else 'read-only'}. Ctrl-C stops it.")
        if open_browser:  # this may not return until the browser ends
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        while True:
            time.sleep(0.2)

"""``fieldbus web``."""

from __future__ import annotations

import contextlib
import threading
import time
import webbrowser
from pathlib import Path

import click

from fieldbus import load_plant
from fieldbus_tools.cli._options import plant_option
from fieldbus_tools.cli._output import remark
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.web import Panel, PanelServer
from fieldbus_tools.web.server import LOOPBACK


@click.command("web")
@plant_option
@click.option("--allow-write", is_flag=True, help="Show controls. Without it, the panel only reads.")
@click.option("--leave-on", is_flag=True, help="At the end, leave on what was switched on from the panel.")
@click.option("--host", default=LOOPBACK, show_default=True, help="0.0.0.0 lets other computers in.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8750, show_default=True, help="0 takes a free one."
)
@click.option("--name", "names", multiple=True, metavar="HOST", help="A host name that browsers may use.")
@click.option(
    "--token", default="", envvar="FIELDBUS_WEB_TOKEN", show_envvar=True, help="In place of a new one."
)
@click.option("--open", "open_browser", is_flag=True, help="Open the page in this computer's browser.")
@click.pass_context
@orderly_stop()
def command(
    ctx: click.Context,
    plant_path: Path,
    allow_write: bool,
    leave_on: bool,
    host: str,
    port: int,
    names: tuple[str, ...],
    token: str,
    open_browser: bool,
) -> None:
    """Serve one page for the plant until Ctrl-C: live values, alarms, trends, objects, traffic and files.

    Its address, with the token that it needs, is the first line of stdout. At the end, outputs that were
    switched on from the panel are switched off.

    \b
    Example:
      fieldbus web -p plant.toml --open
      fieldbus web --allow-write --host 0.0.0.0
    """
    panel = Panel(load_plant(plant_path), writable=allow_write, leave_on=leave_on)
    server = PanelServer(panel, host, port, token, names)
    with contextlib.suppress(KeyboardInterrupt), server.serving() as url:
        note_switching_on(allow_write)
        click.echo(url)
        remark(f"The panel is {'able to WRITE' if allow_write else 'read-only'}. Ctrl-C stops it.")
        if not str(server.server_address[0]).startswith(("127.", "::1")):
            remark(
                "warning: other computers can reach it, at this one's IP address. It is not encrypted, so "
                "whoever can read this network can read the token."
            )
        if open_browser:  # this may not return until the browser ends
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        while True:
            time.sleep(0.2)
    if panel.left_on:
        ctx.exit(3)

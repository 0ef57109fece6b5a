"""``fieldbus demo``."""

from __future__ import annotations

import contextlib
import itertools
import time
from pathlib import Path

import click

import fieldbus_tools
from fieldbus import load_plant
from fieldbus.sim.simulation import Simulation
from fieldbus_tools.cli._options import path_option
from fieldbus_tools.cli._output import print_table, printable


@click.command("demo")
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(path_type=Path, file_okay=False),
    default="fieldbus-demo",
    show_default=True,
    metavar="DIR",
    help="The folder for the demo's files.",
)
@path_option("-p", "--plant", help="Simulate this plant file in place of the example.")
@click.option("--web", is_flag=True, help="Afterwards, run the simulator and the web panel until Ctrl-C.")
def command(folder: Path, plant: Path | None, web: bool) -> None:
    """Show the main commands on a simulated plant: export, control, an alarm, a decoded trace and a report.

    The demo needs no hardware. It never opens a real port or adapter, even if the plant file names one.

    \b
    Examples:
      fieldbus demo
      fieldbus demo --web
    """
    from fieldbus_tools.demo.tour import FILES, Tour, prepare

    if plant:
        load_plant(plant)
    source = prepare(folder, plant)
    click.echo(printable(f"A tour on a simulated plant. The commands run in {folder}."))
    with contextlib.chdir(folder), Simulation() as simulation:
        tour = Tour(source, simulation)
        tour.run()
        click.secho(f"\nDone. The files are in {printable(Path.cwd())}", bold=True)
        print_table((f"   {name}", text) for name, text in FILES.items() if Path(name).exists())
        if not web:
            click.echo(
                "\nNext: 'fieldbus demo --web' adds the web panel, and 'fieldbus scan' finds real devices."
            )
            return
        tour.switch_on()
        panel = fieldbus_tools.serve_panel(
            tour.plant, allow_write=True, leave_on=True, title="Simulated plant"
        )
        with panel as url, contextlib.suppress(KeyboardInterrupt):
            click.echo(
                "\nThe web panel runs until Ctrl-C. You can try commands in that folder from a second "
                f"terminal.\n{url}"
            )
            for tick in itertools.count():
                tour.vary_loads(tick / 5)
                time.sleep(1 / 5)

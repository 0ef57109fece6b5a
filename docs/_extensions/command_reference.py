"""One page for each command, from the same texts as its ``--help``. ``commands.md`` gets the list of them."""

import inspect
import re
import textwrap
from collections.abc import Iterator

import click
from generated import toctree, write_pages
from sphinx.application import Sphinx

from fieldbus_tools.cli import SECTIONS, cli


def escape(text: str) -> str:
    """Help text as Markdown on one line, with each option set as code."""
    parts = re.split(r"((?<![\w-])--[a-z][\w-]*)", " ".join(text.split()))
    return "".join(
        f"`{part}`" if index % 2 else re.sub(r"([\\`*_<>\[\]|#&])", r"\\\1", part)
        for index, part in enumerate(parts)
    )


def paragraphs(text: str) -> Iterator[str]:
    """Click keeps the line breaks of a paragraph that starts with a backspace character."""
    for paragraph in inspect.cleandoc(text).partition("\f")[0].split("\n\n"):
        first, _, rest = paragraph.partition("\n")
        yield f"```text\n{textwrap.dedent(rest)}\n```" if first.strip() == "\b" else escape(paragraph)


def describe_options(context: click.Context) -> Iterator[str]:
    """The table of options, and their index entries, by which the search finds a word such as ``--stop-if``."""
    entries, rows = [], []
    for parameter in context.command.params:
        if isinstance(parameter, click.Option) and (record := parameter.get_help_record(context)):
            entries += [f"   ! single: {name}" for name in parameter.opts if name.startswith("--")]
            usage = record[0].replace("|", r"\|")
            rows.append(f"| `{usage}` | {escape(record[1])} |")
    if rows:
        yield "\n".join(["```{eval-rst}", ".. index::", *entries, "```"])
        yield "\n".join(["| Option | Meaning |", "|---|---|", *rows])


def describe(context: click.Context, level: int = 1) -> Iterator[str]:
    command = context.command
    yield f"{'#' * level} {context.command_path}"
    yield f"```text\n{context.command_path} {' '.join(command.collect_usage_pieces(context))}\n```"
    yield from paragraphs(command.help or "")
    yield from describe_options(context)
    yield from paragraphs(command.epilog or "")
    for child in subcommands(context):
        yield from describe(child, level + 1)


def subcommands(context: click.Context) -> Iterator[click.Context]:
    if isinstance(group := context.command, click.Group):
        for name in group.list_commands(context):
            if command := group.get_command(context, name):
                yield click.Context(command, context, name)


def write_commands(app: Sphinx) -> None:
    commands = subcommands(click.Context(cli, info_name="fieldbus"))
    write_pages("commands", {f"{each.info_name}.md": "\n\n".join(describe(each)) for each in commands})


def list_commands(app: Sphinx, name: str, source: list[str]) -> None:
    if name != "commands":
        return
    for title, commands in SECTIONS.items():
        source[0] += f"\n## {title}\n\n| Command | Purpose |\n|---|---|\n"
        for command, purpose in commands.items():
            source[0] += f"| [`{command}`](generated/commands/{command}.md) | {escape(purpose)} |\n"
        source[0] += toctree([f"generated/commands/{command}" for command in commands], ":hidden:")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_commands)
    app.connect("source-read", list_commands)

"""Every option has a help text, and the examples in the help work after ``fieldbus init --examples``."""

import re
import shlex

import click
import pytest

from fieldbus_tools.cli import cli as main_group

# These run until Ctrl-C, take long or open hardware, so their examples are only parsed.
ONLY_PARSED = ("bridge", "demo", "monitor", "record", "run", "scan", "sim", "web")


def commands(command=main_group, words=("fieldbus",)):
    yield " ".join(words), command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), (*words, name))


COMMANDS = dict(commands())


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_has_a_help_text(name):
    options = [each for each in COMMANDS[name].params if isinstance(each, click.Option)]
    assert [option.name for option in options if not option.help] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_work(name, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", "--examples").status == 0
    examples = [
        shlex.split(line) for line in re.findall(r"^ +fieldbus (.+)", COMMANDS[name].help, re.MULTILINE)
    ]
    assert examples
    for words in examples:
        assert all((tmp_path / word).exists() for word in words if word.startswith("examples/")), words
        if words[0] in ONLY_PARSED:
            COMMANDS[f"fieldbus {words[0]}"].make_context(words[0], words[1:])
        elif "--energize" not in words:
            assert cli(*words).status == 0, words

"""``python -m fieldbus_tools`` is the ``fieldbus`` command."""

from fieldbus_tools.cli import main

main()

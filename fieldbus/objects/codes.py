"""Moved to ``fieldbus.ea.codes`` and ``fieldbus.objects.alarm``."""

from fieldbus.ea.codes import *  # noqa: F403

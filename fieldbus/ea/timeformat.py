"""EA's 16-bit time format."""

from fieldbus.objects.timeformat import *  # noqa: F403

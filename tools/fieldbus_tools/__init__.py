"""The ``fieldbus`` command and what it is built from: traces, commissioning, bridge, web."""

"""Finds the multiplexer of each signal of a DBC, and the values of it that select the signal."""

from __future__ import annotations

from eds_dbc.dbc.drafts import MessageDraft, SignalDraft
from eds_dbc.report import Report
from fieldbus.errors import InputError

MAX_CASES = 1_000_000
MAX_NESTING = 32


class Multiplexing:
    """Resolves the messages of one file, and refuses a file with too many cases.

    A signal has one case for each combination of multiplexer values that selects it.
    """

    def __init__(self, report: Report):
        self._report = report
        self._cases = 0

    def resolve(self, message: MessageDraft) -> None:
        """Give each multiplexed signal its ``parent`` and ``ranges``, or leave it out if they are unknown."""
        drafts = list(message.signals.values())
        marked = [draft for draft in drafts if draft.signal.is_multiplexer]
        above = next((draft for draft in marked if draft.case is None), None)
        orphans = set()
        for draft in drafts:
            if draft.parent:
                if draft.case is not None and len(marked) == 1:
                    draft.ranges += (range(draft.case, draft.case + 1),)
                draft.parent.signal = draft.parent.signal._replace(is_multiplexer=True)
            elif draft.ranges or (draft.case is not None and above is None and message.lost):
                orphans.add(draft)
            elif draft.case is not None:
                self._assign(draft, draft.case, above, len(marked))
            elif draft.signal.is_multiplexer:
                above = draft
        for name, draft in list(message.signals.items()):
            if (draft.parent or orphans) and not self._has_root(draft, orphans):
                fault = f"the multiplexer of the signal {name} is missing, or depends on that signal."
                self._report.error(draft.signal.line, f"{fault} The signal is left out.")
                del message.signals[name]

    def _assign(
        self, draft: SignalDraft, case: int, multiplexer: SignalDraft | None, candidates: int
    ) -> None:
        name, line = draft.signal.name, draft.signal.line
        if multiplexer is None:
            fault = f"the signal {name} is marked m{case}, but its message has no multiplexer."
            self._report.mended(line, f"{fault} It is read from every frame.")
            return
        if candidates > 1:
            fault = f"no SG_MUL_VAL_ says which multiplexer selects the signal {name}."
            self._report.mended(line, f"{fault} We take {multiplexer.signal.name}.")
        draft.parent, draft.ranges = multiplexer, (range(case, case + 1),)

    def _has_root(self, draft: SignalDraft, orphans: set[SignalDraft]) -> bool:
        """Whether the chain of multiplexers ends at a signal that is always there. Checks the limits."""
        line = draft.ranges_line or draft.signal.line
        cases = 1 + (len(draft.signal.choices) if draft.signal.is_multiplexer else 0)
        seen = set[SignalDraft]()
        while draft.parent and draft not in seen:
            seen.add(draft)
            if len(seen) > MAX_NESTING:
                message = f"the multiplexers nest past the limit of {MAX_NESTING} levels."
                raise InputError(message, self._report.path, line)
            cases *= max(1, sum(max(0, each.stop - each.start) for each in draft.ranges))
            draft = draft.parent
        self._cases += cases if seen else 0
        if self._cases > MAX_CASES:
            message = f"the multiplexer ranges exceed the limit of {MAX_CASES} cases."
            raise InputError(message, self._report.path, line)
        return draft.parent is None and draft not in orphans

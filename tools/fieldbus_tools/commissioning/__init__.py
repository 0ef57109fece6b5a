"""Find, back up, exercise and sign off a rack. Each command is one call that returns data and prints nothing."""

from typing import TYPE_CHECKING

from fieldbus.plugins import lazy_exports

if TYPE_CHECKING:
    from fieldbus_tools.commissioning.all_off import OffResult as OffResult
    from fieldbus_tools.commissioning.all_off import off as off
    from fieldbus_tools.commissioning.profile.conditions import ConditionError as ConditionError
    from fieldbus_tools.commissioning.profile.results import Balance as Balance
    from fieldbus_tools.commissioning.profile.results import CycleResult as CycleResult
    from fieldbus_tools.commissioning.profile.results import DeviceRun as DeviceRun
    from fieldbus_tools.commissioning.profile.results import RunResult as RunResult
    from fieldbus_tools.commissioning.profile.results import StepResult as StepResult
    from fieldbus_tools.commissioning.profile.running import run as run
    from fieldbus_tools.commissioning.progress import Progress as Progress
    from fieldbus_tools.commissioning.progress import Stopped as Stopped
    from fieldbus_tools.commissioning.recording.recorder import Recorded as Recorded
    from fieldbus_tools.commissioning.recording.recorder import record as record
    from fieldbus_tools.commissioning.scanning.api import ScanResult as ScanResult
    from fieldbus_tools.commissioning.scanning.api import scan as scan
    from fieldbus_tools.commissioning.scanning.plant_text import NamedDevice as NamedDevice
    from fieldbus_tools.commissioning.snapshots.calls import Restoration as Restoration
    from fieldbus_tools.commissioning.snapshots.calls import Snapshot as Snapshot
    from fieldbus_tools.commissioning.snapshots.calls import diff as diff
    from fieldbus_tools.commissioning.snapshots.calls import restore as restore
    from fieldbus_tools.commissioning.snapshots.calls import snapshot as snapshot
    from fieldbus_tools.commissioning.snapshots.compare import Comparison as Comparison
    from fieldbus_tools.commissioning.snapshots.compare import Difference as Difference
    from fieldbus_tools.commissioning.snapshots.file import read_snapshot as read_snapshot
    from fieldbus_tools.commissioning.snapshots.model import DeviceSnapshot as DeviceSnapshot
    from fieldbus_tools.commissioning.snapshots.restore_plan import RestorePlan as RestorePlan
    from fieldbus_tools.commissioning.verification.checks import verify as verify
    from fieldbus_tools.commissioning.verification.energize import Energize as Energize
    from fieldbus_tools.commissioning.verification.results import Check as Check
    from fieldbus_tools.commissioning.verification.results import DeviceVerdict as DeviceVerdict
    from fieldbus_tools.commissioning.verification.results import Verdict as Verdict

_HOMES = {
    "off": "all_off",
    "OffResult": "all_off",
    "Progress": "progress",
    "Stopped": "progress",
    "ScanResult": "scanning.api",
    "scan": "scanning.api",
    "NamedDevice": "scanning.plant_text",
    "Restoration": "snapshots.calls",
    "Snapshot": "snapshots.calls",
    "diff": "snapshots.calls",
    "restore": "snapshots.calls",
    "snapshot": "snapshots.calls",
    "Comparison": "snapshots.compare",
    "Difference": "snapshots.compare",
    "read_snapshot": "snapshots.file",
    "DeviceSnapshot": "snapshots.model",
    "RestorePlan": "snapshots.restore_plan",
    "ConditionError": "profile.conditions",
    "Balance": "profile.results",
    "CycleResult": "profile.results",
    "DeviceRun": "profile.results",
    "RunResult": "profile.results",
    "StepResult": "profile.results",
    "run": "profile.running",
    "Recorded": "recording.recorder",
    "record": "recording.recorder",
    "verify": "verification.checks",
    "Energize": "verification.energize",
    "Check": "verification.results",
    "DeviceVerdict": "verification.results",
    "Verdict": "verification.results",
}

__all__ = sorted(_HOMES)
__getattr__ = lazy_exports(__name__, _HOMES)

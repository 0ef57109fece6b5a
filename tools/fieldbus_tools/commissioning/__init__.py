"""Find, back up, exercise and sign off a rack. Each command is one call that returns data and prints nothing."""

from typing import TYPE_CHECKING

from fieldbus.exports import lazy_exports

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

_MODULES = {
    "fieldbus_tools.commissioning.all_off": ["OffResult", "off"],
    "fieldbus_tools.commissioning.profile.conditions": ["ConditionError"],
    "fieldbus_tools.commissioning.profile.results": [
        "Balance",
        "CycleResult",
        "DeviceRun",
        "RunResult",
        "StepResult",
    ],
    "fieldbus_tools.commissioning.profile.running": ["run"],
    "fieldbus_tools.commissioning.progress": ["Progress", "Stopped"],
    "fieldbus_tools.commissioning.recording.recorder": ["Recorded", "record"],
    "fieldbus_tools.commissioning.scanning.api": ["ScanResult", "scan"],
    "fieldbus_tools.commissioning.scanning.plant_text": ["NamedDevice"],
    "fieldbus_tools.commissioning.snapshots.calls": [
        "Restoration",
        "Snapshot",
        "diff",
        "restore",
        "snapshot",
    ],
    "fieldbus_tools.commissioning.snapshots.compare": ["Comparison", "Difference"],
    "fieldbus_tools.commissioning.snapshots.file": ["read_snapshot"],
    "fieldbus_tools.commissioning.snapshots.model": ["DeviceSnapshot"],
    "fieldbus_tools.commissioning.snapshots.restore_plan": ["RestorePlan"],
    "fieldbus_tools.commissioning.verification.checks": ["verify"],
    "fieldbus_tools.commissioning.verification.energize": ["Energize"],
    "fieldbus_tools.commissioning.verification.results": ["Check", "DeviceVerdict", "Verdict"],
}

__all__, __getattr__, __dir__ = lazy_exports(__name__, _MODULES)

"""``diff`` and ``restore`` for another vendor's CANopen node. Process data and commands are never written."""

from __future__ import annotations

from canopen_node.host import backup
from canopen_node.host.configuring import check_entry
from canopen_node.host.link import link_of
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.from_objects import dictionary_of
from fieldbus import Device
from fieldbus.errors import InputError, SafetyError
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshots import nodes
from fieldbus_tools.commissioning.snapshots.compare import Comparison, Difference, observed_remark
from fieldbus_tools.commissioning.snapshots.model import ENTRIES, DeviceSnapshot, error_at, listed
from fieldbus_tools.commissioning.snapshots.restore_plan import RestorePlan


class _Sides:
    """A snapshot's entries beside those of the live node."""

    def __init__(self, saved: DeviceSnapshot, device: Device, progress: Progress):
        self.link, self.dictionary = link_of(device), dictionary_of(device.model)
        self.wanted = nodes.saved_data(saved, device)
        self.other_product = nodes.other_product(saved, self.wanted, device)
        self.present = nodes.take_node(device, progress)
        self.held = self.present._data
        with device.locked():
            live = backup.live_rpdo_mappings(self.link, self.held)
        files = filter(None, (self.dictionary, saved._dcf))
        self.rules = backup.WriteBackRules(files, self.link.node_id, self.wanted, self.held, live)

    def name(self, place: Place) -> str:
        return self.link.description.name(place) or self.link.description.label(place)

    def value(self, place: Place, data: bytes) -> Value:
        """As the node's own file scales it. Bytes of another length stay bytes."""
        if self.link.description.size(place) not in (None, len(data)):
            return data.hex(" ").upper()
        return self.link.description.values(place, data)[self.name(place)]

    def differs(self, place: Place) -> bool:
        return repr(self.value(place, self.wanted[place])) != repr(self.value(place, self.held[place]))


def compare_node(saved: DeviceSnapshot, device: Device, progress: Progress = quiet) -> Comparison:
    """Each setting of a snapshot with the live node's. What differs but is no setting is in the remarks."""
    sides, result = _Sides(saved, device, progress), Comparison()
    if sides.other_product:
        result.differences.append(Difference(device.name, "", "model", saved.model, sides.other_product))
    observed = {}
    for place in filter(sides.differs, sorted(sides.wanted.keys() & sides.held.keys())):
        name = sides.name(place)
        first, second = (sides.value(place, side[place]) for side in (sides.wanted, sides.held))
        if sides.rules.reason(place):
            observed[name] = first, second
        else:
            unit = sides.present.units[name]
            result.differences.append(Difference(device.name, ENTRIES, name, first, second, unit))
    result.remarks += observed_remark(device.name, observed)
    if missed := [sides.name(place) for place in sides.wanted if place not in sides.held]:
        result.remarks.append(f"{device.name}: not compared, since it cannot be read: {listed(missed)}.")
    return result


class NodePlan(RestorePlan):
    """What a restore writes to another vendor's node. Making the plan only reads."""

    def __init__(self, saved: DeviceSnapshot, device: Device, progress: Progress = quiet):
        self.device, self.saved = device, saved
        with device.locked():
            device._writer.check_writable()
        sides = self._sides = _Sides(saved, device, progress)
        if sides.other_product:
            raise SafetyError(f"{sides.other_product}. A snapshot is restored only to the same product.")
        self.present = sides.present
        self.needs_storing = any(entry and entry.writable for entry in [sides.dictionary.entry(0x1010, 1)])
        self.pending, self.held_back, self.adjusted, self.unreachable = [], [], [], []
        self._writes = {place: sides.wanted[place] for place in sorted(sides.wanted) if self._is_due(place)}
        self._list_changes()

    def _list_changes(self) -> None:
        values = {self._sides.name(at): self._sides.value(at, data) for at, data in self._writes.items()}
        self.changes = {ENTRIES: values} if values else {}

    def _is_due(self, place: Place) -> bool:
        sides, saved = self._sides, self.saved
        label, entry = sides.link.description.label(place), sides.dictionary.entry(*place)
        if reason := sides.rules.reason(place):
            self.held_back += [f"{label}, since {reason}"] * (reason != backup.READ_ONLY)
        elif entry is None or place not in sides.held:
            self.unreachable.append(label)
        elif not sides.differs(place):
            pass
        elif saved.node_id not in (None, sides.link.node_id) and backup.belongs_to_node_id(entry):
            self.held_back.append(f"{label}, since it belongs to node {saved.node_id} and could collide")
        else:
            self._check(place)
            return True
        return False

    def _check(self, place: Place) -> None:
        sides, dcf = self._sides, self.saved._dcf
        try:
            check_entry(sides.link, place, sides.wanted[place])
        except InputError as error:
            if dcf and (entry := dcf.entry(*place)):
                raise InputError(str(error), dcf.path, entry.value_line) from None
            raise error_at(self.saved, ENTRIES, sides.name(place), str(error)) from None

    def read_pending(self, progress: Progress = quiet) -> None:
        """A node has nothing that must be selected."""

    def write(self, progress: Progress = quiet) -> None:
        """Write each change once, and read it back. One that the node refuses goes to ``refused``."""
        device, sides = self.device, self._sides

        def before_each(share: float) -> None:
            progress(f"Writing {device.name}", share)
            device._writer.check_writable()

        with device.locked():
            # The user may have taken long to agree, and a master may have mapped an RPDO meanwhile.
            now = backup.WriteBackRules([], sides.link.node_id, backup.live_rpdo_mappings(sides.link))
            refused = {place: reason for place in self._writes if (reason := now.reason(place))}
            due = {place: data for place, data in self._writes.items() if place not in refused}
            refused |= backup.write_each(sides.link, due, before_each)
        self.refused = [f"{sides.link.description.label(place)}: {why}" for place, why in refused.items()]
        self._writes = {place: data for place, data in self._writes.items() if place not in refused}
        self._list_changes()

    def store(self) -> None:
        """Have the node store its parameters, which the user has asked for."""
        self.device.set(consent=True, **{"1010sub1": int.from_bytes(b"save", "little")})

"""A device's nodes in the OPC UA address space."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from fieldbus.device.device import COMMON_NAMES
from fieldbus.objects.catalogue import Model
from fieldbus_tools.bridge.adapter import escaped
from fieldbus_tools.live import SET_VALUES, LiveDevice, State

NAMESPACE = "urn:fieldbus-toolkit:plant"
#: What a client may write. ``keepalive`` only feeds the watchdog.
SETTABLE = (*SET_VALUES, "output", "remote", "keepalive")

# Symbol, name and code in UNECE Recommendation 20.
_UNITS = {"voltage": ("V", "volt", "VLT"), "current": ("A", "ampere", "AMP"), "power": ("W", "watt", "WTT")}
_UNIT_NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"
_TYPES = {
    **dict.fromkeys(COMMON_NAMES, ua.VariantType.Double),
    **dict.fromkeys(("output", "remote", "alarm_active", "online"), ua.VariantType.Boolean),
    **dict.fromkeys(("regulation", "model", "error", "last_refusal"), ua.VariantType.String),
    "keepalive": ua.VariantType.UInt32,
}
_IDS, _CODES = ua.ObjectIds, ua.StatusCodes


class _Reading(ua.DataValue):  # type: ignore[misc]
    """Nobody changes one. asyncua's deep copy for each subscriber would cost more than all its other work."""

    def __deepcopy__(self, memo: object) -> _Reading:
        return self


def _bad(code: int) -> Any:
    return ua.DataValue(StatusCode=ua.StatusCode(code), ServerTimestamp=datetime.now(UTC))


class DeviceNodes:
    """An object ``ns=2;s=NAME`` with variables ``ns=2;s=NAME.voltage`` and so on. They exist from the start."""

    def __init__(self, server: Any, namespace: int, device: LiveDevice, writable: bool):
        self._server, self._namespace = server.iserver, namespace
        self._device, self._writable = device, writable
        entry = device.entry
        self._names = [
            name
            for name in COMMON_NAMES
            if device.is_supply_or_load and (not entry.model or name in entry.model.objects)
        ]
        own = ["online", "error", "model", *(["last_refusal", "keepalive"] if writable else [])]
        self.ids = {name: self._id(name) for name in (*self._names, *own)}
        self._shown: State | None = None
        self._model: Model | None = None
        self._ages: dict[str, int | None] = {}

    def _id(self, *path: str) -> Any:
        return ua.NodeId(".".join([escaped(self._device.name, "."), *path]), self._namespace)

    def _add(self, node: Any, parent: Any, reference: int, name: Any, kind: int, attributes: Any) -> None:
        attributes.DisplayName = ua.LocalizedText(name.Name)
        is_object = isinstance(attributes, ua.ObjectAttributes)
        item = ua.AddNodesItem(
            ParentNodeId=parent,
            ReferenceTypeId=ua.NodeId(reference),
            RequestedNewNodeId=node,
            BrowseName=name,
            NodeClass=ua.NodeClass.Object if is_object else ua.NodeClass.Variable,
            NodeAttributes=attributes,
            TypeDefinition=ua.NodeId(kind),
        )
        self._server.node_mgt_service.add_nodes([item])[0].StatusCode.check()

    @staticmethod
    def _variable(data_type: int, value: object = None, *, writable: bool = False) -> Any:
        access = ua.AccessLevel.CurrentRead.mask | (ua.AccessLevel.CurrentWrite.mask if writable else 0)
        return ua.VariableAttributes(
            Value=ua.Variant(value),
            DataType=ua.NodeId(data_type),
            ValueRank=ua.ValueRank.Scalar,
            AccessLevel=access,
            UserAccessLevel=access,
        )

    async def create(self) -> None:
        entry = self._device.entry
        about = ua.ObjectAttributes(Description=ua.LocalizedText(entry.description))
        name = ua.QualifiedName(entry.name, self._namespace)
        self._add(self._id(), ua.NodeId(_IDS.ObjectsFolder), _IDS.Organizes, name, _IDS.BaseObjectType, about)
        for key, node in self.ids.items():
            unit = _UNITS.get(key.removesuffix("_set"))
            kind = _IDS.AnalogItemType if unit else _IDS.BaseDataVariableType
            attributes = self._variable(_TYPES[key].value, writable=self._writable and key in SETTABLE)
            self._add(
                node, self._id(), _IDS.HasComponent, ua.QualifiedName(key, self._namespace), kind, attributes
            )
            if unit:
                await self._add_unit(key, *unit)
            if key in self._names:
                label, age = ua.QualifiedName("Age", self._namespace), self._variable(_IDS.UInt32)
                age.Description = ua.LocalizedText("Whole seconds since this value was read.")
                self._add(self._id(key, "Age"), node, _IDS.HasProperty, label, _IDS.PropertyType, age)
        for key, value in {"model": "", "last_refusal": "", "keepalive": 0}.items():
            await self.put(key, value)
        if entry.model:
            await self._describe(entry.model)
        await self.show(self._device.state)

    async def _add_unit(self, name: str, symbol: str, title: str, code: str) -> None:
        unit = ua.EUInformation(
            _UNIT_NAMESPACE, int.from_bytes(code.encode()), ua.LocalizedText(symbol), ua.LocalizedText(title)
        )
        for key, attributes in (
            ("EngineeringUnits", self._variable(_IDS.EUInformation, unit)),
            ("EURange", self._variable(_IDS.Range)),
        ):
            label = ua.QualifiedName(key, 0)
            self._add(
                self._id(name, key), self.ids[name], _IDS.HasProperty, label, _IDS.PropertyType, attributes
            )
        await self._server.write_attribute_value(
            self._id(name, "EURange"), _bad(_CODES.BadWaitingForInitialData)
        )

    async def _describe(self, model: Model) -> None:
        self._model = model
        await self.put("model", model.name)
        for name in self._names:
            if top := model.nominal.known().get(name.removesuffix("_set")):
                span = ua.Range(0.0, float(min(top, self._device.entry.limits.get(name, top))))
                await self._server.write_attribute_value(
                    self._id(name, "EURange"), ua.DataValue(ua.Variant(span))
                )

    async def put(self, name: str, value: object, time: float | None = None, code: int = _CODES.Good) -> None:
        """Give a variable its value, if the device has that variable."""
        if name in self.ids:
            now = datetime.now(UTC)
            data = _Reading(
                ua.Variant(value, _TYPES[name]),
                ua.StatusCode(code),
                SourceTimestamp=now if time is None else datetime.fromtimestamp(time, UTC),
                ServerTimestamp=now,
            )
            await self._server.write_attribute_value(self.ids[name], data)

    async def show_ages(self) -> None:
        """For clients that do not pass the source time on. Whole seconds, so that fresh values cost no writes."""
        ages = self._shown.ages() if self._shown else {}
        for name in self._names:
            age = int(ages[name]) if name in ages else None
            if self._ages.get(name, -1) != age:
                self._ages[name] = age
                data = (
                    _bad(_CODES.BadNoData)
                    if age is None
                    else ua.DataValue(ua.Variant(age, ua.VariantType.UInt32))
                )
                await self._server.write_attribute_value(self._id(name, "Age"), data)

    async def show(self, state: State) -> None:
        """Bring the variables up to a state. Only those that it has new values for are touched."""
        old, self._shown, device = self._shown, state, self._device.device
        if device and device.model is not self._model:
            await self._describe(device.model)
        is_change = old is None or old.error != state.error
        if is_change:
            await self.put("online", not state.stale)
            await self.put("error", state.error or "")
            await self.show_ages()
        for name in self._names:
            if not is_change and old and old.times.get(name) == state.times.get(name):
                continue
            if name in state.values:
                code = _CODES.UncertainNoCommunicationLastUsableValue if state.stale else _CODES.Good
                await self.put(name, state.values[name], state.times[name], code)
            else:
                code = _CODES.BadNoCommunication if state.stale else _CODES.BadNotSupported
                await self._server.write_attribute_value(self.ids[name], _bad(code))

"""A device's nodes in the OPC UA address space."""

from __future__ import annotations

import math
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from fieldbus.clock import unix_time
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import COMMON_NAMES, Field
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
    return ua.DataValue(
        StatusCode=ua.StatusCode(code), ServerTimestamp=datetime.fromtimestamp(unix_time(), UTC)
    )


def _type_of(field: Field) -> Any:
    if field.type in ("bool", "action"):
        return ua.VariantType.Boolean
    if field.type in ("enum", "string", "bytes") or field.bits > 64:
        return ua.VariantType.String
    if field.is_whole:
        return ua.VariantType.Int64 if field.signed or field.bits < 64 else ua.VariantType.UInt64
    return ua.VariantType.Double


class DeviceNodes:
    """An object ``ns=2;s=NAME`` with variables ``ns=2;s=NAME.voltage`` and so on. They exist from the start.

    Only where the plant names no model do the variables of its key ``values`` wait for the device's first answer.
    """

    def __init__(self, server: Any, namespace: int, device: LiveDevice, writable: bool):
        self._server, self._namespace = server.iserver, namespace
        self._write = self._server.write_attribute_value
        self.device, self._writable = device, writable
        entry = device.entry
        self._names = [
            name
            for name in COMMON_NAMES
            if device.is_supply_or_load and (not entry.model or name in entry.model.objects)
        ]
        own = ["online", "error", "model", *(["last_refusal", "keepalive"] if writable else [])]
        self._paths: dict[str, str] = {}
        self.ids = {name: self._id(name) for name in (*self._names, *own)}
        self.types = {name: _TYPES[name] for name in self.ids}
        self._served: dict[str, Field] = {}
        self._shown: State | None = None
        self._model: Model | None = None
        self._ages: dict[str, int | None] = {}

    def _id(self, *path: str) -> Any:
        parts = [self._paths.get(key, key) for key in path[:1]] + [*path[1:]]
        return ua.NodeId(".".join([escaped(self.device.name, "."), *parts]), self._namespace)

    def key_at(self, path: str) -> str:
        """The value whose node ID ends in this path. An unknown path stays as it is."""
        return next((key for key, own in self._paths.items() if own == path), path)

    def takes_commands(self, key: str) -> bool:
        """Whether a write to this variable is a command. The plant's ``writable`` may still refuse it."""
        field = self._served.get(key)
        return key in SETTABLE if field is None else field.writable and self.device.served.is_restricted

    def _is_writable(self, key: str) -> bool:
        is_allowed = key in ("keepalive", "output") and key not in self._served
        return self._writable and self.takes_commands(key) and (is_allowed or self.device.served.allows(key))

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
        entry = self.device.entry
        about = ua.ObjectAttributes(Description=ua.LocalizedText(entry.description))
        name = ua.QualifiedName(entry.name, self._namespace)
        self._add(self._id(), ua.NodeId(_IDS.ObjectsFolder), _IDS.Organizes, name, _IDS.BaseObjectType, about)
        for key in self.ids:
            await self._add_variable(key, _UNITS.get(key.removesuffix("_set")))
        for key, value in {"model": "", "last_refusal": "", "keepalive": 0}.items():
            await self.put(key, value)
        if self.device.model:
            await self._describe(self.device.model)
        await self.show(self.device.state)

    async def _add_variable(self, key: str, unit: tuple[str, str, str] | None, description: str = "") -> None:
        kind = _IDS.AnalogItemType if unit else _IDS.BaseDataVariableType
        attributes = self._variable(self.types[key].value, writable=self._is_writable(key))
        if description:
            attributes.Description = ua.LocalizedText(description)
        name = ua.QualifiedName(key, self._namespace)
        self._add(self.ids[key], self._id(), _IDS.HasComponent, name, kind, attributes)
        if unit:
            await self._add_unit(key, *unit)
        if key in self._names:
            label, age = ua.QualifiedName("Age", self._namespace), self._variable(_IDS.UInt32)
            age.Description = ua.LocalizedText("Whole seconds since this value was read.")
            self._add(self._id(key, "Age"), self.ids[key], _IDS.HasProperty, label, _IDS.PropertyType, age)

    async def _add_served(self, key: str, field: Field, others: Collection[str]) -> None:
        # Dots stay, as in Message.Signal, unless the ID could be that of another variable's property.
        head = key.rpartition(".")[0]
        self._paths[key] = escaped(key, "." * (head in others or head in self.ids))
        self.ids[key], self.types[key], self._served[key] = self._id(key), _type_of(field), field
        self._names.append(key)
        has_unit = field.unit and self.types[key] not in (ua.VariantType.Boolean, ua.VariantType.String)
        unit = next((unit for unit in _UNITS.values() if unit[0] == field.unit), (field.unit, field.unit, ""))
        await self._add_variable(key, unit if has_unit else None, field.description)
        await self._write(self.ids[key], _bad(_CODES.BadWaitingForInitialData))
        if has_unit and all(map(math.isfinite, field.bounds)):
            span = ua.DataValue(ua.Variant(ua.Range(*map(float, field.bounds))))
            await self._write(self._id(key, "EURange"), span)
        elif has_unit:
            await self._write(self._id(key, "EURange"), _bad(_CODES.BadNoData))

    async def _add_unit(self, name: str, symbol: str, title: str, code: str) -> None:
        number = int.from_bytes(code.encode()) if code else -1  # OPC UA's mark for a unit that has no code
        unit = ua.EUInformation(_UNIT_NAMESPACE, number, ua.LocalizedText(symbol), ua.LocalizedText(title))
        for key, attributes in (
            ("EngineeringUnits", self._variable(_IDS.EUInformation, unit)),
            ("EURange", self._variable(_IDS.Range)),
        ):
            label = ua.QualifiedName(key, 0)
            self._add(
                self._id(name, key), self.ids[name], _IDS.HasProperty, label, _IDS.PropertyType, attributes
            )
        await self._write(self._id(name, "EURange"), _bad(_CODES.BadWaitingForInitialData))

    async def _describe(self, model: Model) -> None:
        self._model = model
        await self.put("model", model.name)
        fields = self.device.served.fields
        for key, field in fields.items():
            if key not in self.ids:
                await self._add_served(key, field, fields)
        for name in self._names:
            if top := model.nominal.known().get(name.removesuffix("_set")):
                span = ua.Range(0.0, float(min(top, self.device.entry.limits.get(name, top))))
                await self._write(self._id(name, "EURange"), ua.DataValue(ua.Variant(span)))

    async def put(self, name: str, value: object, time: float | None = None, code: int = _CODES.Good) -> None:
        """Give a variable its value, if the device has that variable."""
        if name in self.ids:
            now = datetime.fromtimestamp(unix_time(), UTC)
            data = _Reading(
                ua.Variant(
                    str(value) if self.types[name] == ua.VariantType.String else value, self.types[name]
                ),
                ua.StatusCode(code),
                SourceTimestamp=now if time is None else datetime.fromtimestamp(time, UTC),
                ServerTimestamp=now,
            )
            await self._write(self.ids[name], data)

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
                await self._write(self._id(name, "Age"), data)

    async def show(self, state: State) -> None:
        """Bring the variables up to a state. Only those that it has new values for are touched."""
        old, self._shown, device = self._shown, state, self.device.device
        is_change = old is None or old.error != state.error
        if device and device.model is not self._model and device.model.objects is self.device.served.objects:
            await self._describe(device.model)
            is_change = True
        if is_change:
            await self.put("online", not state.stale)
            await self.put("error", state.error or "")
            await self.show_ages()
        for name in self._names:
            is_stale = state.is_stale(name)
            is_same = old and (old.times.get(name), old.is_stale(name)) == (state.times.get(name), is_stale)
            if is_same and not is_change:
                continue
            if isinstance(state.values.get(name), str) and self.types[name] != ua.VariantType.String:
                await self._write(self.ids[name], _bad(_CODES.BadOutOfRange))
            elif name in state.values:
                code = _CODES.UncertainNoCommunicationLastUsableValue if is_stale else _CODES.Good
                await self.put(name, state.values[name], state.times[name], code)
            else:
                code = _CODES.BadNoCommunication if is_stale else _CODES.BadNotSupported
                await self._write(self.ids[name], _bad(code))

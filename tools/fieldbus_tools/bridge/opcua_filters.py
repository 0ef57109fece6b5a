"""Data change filters as OPC 10000-4 (DataChangeFilter) and OPC 10000-8 (PercentDeadband) define them.

asyncua compares a value with the one before it, so that a slow drift is never reported. It also holds a change
of status back, knows no percent deadband, and accepts any filter.
"""

from __future__ import annotations

import copy
import math
from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # a request holds this base of ua.DataChangeFilter

_CODES, _IDS, _ATTRIBUTES = ua.StatusCodes, ua.ObjectIds, ua.AttributeIds
_DEADBANDS, _TRIGGERS = ua.DeadbandType, ua.DataChangeTrigger
_NUMBERS = {
    ua.NodeId(number)
    for number in (
        *range(_IDS.SByte, _IDS.Double + 1),
        _IDS.Number,
        _IDS.Integer,
        _IDS.UInteger,
        _IDS.Duration,
    )
}
_DEFAULT = DataChangeFilter(_TRIGGERS.StatusValue, _DEADBANDS.None_, 0.0)


def _is_absent(data_filter: Any) -> bool:
    return data_filter is None or (
        isinstance(data_filter, ua.ExtensionObject) and data_filter.TypeId.is_null()
    )


def _differs(old: Any, new: Any, deadband: float | None) -> bool:
    """NaN is reported once, when a value becomes it."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) != len(new) or any(_differs(*pair, deadband) for pair in zip(old, new, strict=True))
    if not (isinstance(old, int | float) and isinstance(new, int | float)):
        return bool(old != new)
    if math.isnan(old) or math.isnan(new):
        return math.isnan(old) != math.isnan(new)
    return old != new and (deadband is None or abs(new - old) > deadband)


class FilteredItems(MonitoredItemService):  # type: ignore[misc]
    """The monitored items of one subscription."""

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        #: For each item, the last value that went into its queue.
        self._sent: dict[int, Any] = {}
        self._ranges: dict[Any, Any] = {}

    def _range_node(self, node: Any) -> Any:
        if self._ranges.get(node) is None:
            references = self.aspace[node].references
            found = (
                r.NodeId for r in references if r.IsForward and r.BrowseName == ua.QualifiedName("EURange", 0)
            )
            self._ranges[node] = next(found, None)
        return self._ranges[node]

    def _range(self, node: Any) -> Any:
        """The DataValue of a variable's EURange, or None if it has none and will get none."""
        found = self._range_node(node)
        data = None if found is None else self.aspace.read_attribute_value(found, _ATTRIBUTES.Value)
        return (
            data if data and data.StatusCode.value in (_CODES.Good, _CODES.BadWaitingForInitialData) else None
        )

    def _fault(self, watched: Any, data_filter: Any) -> int | None:
        """Why a filter does not fit. A wrong node is left to asyncua."""
        if _is_absent(data_filter) or watched.NodeId not in self.aspace:
            return None
        if watched.AttributeId != _ATTRIBUTES.Value or isinstance(data_filter, ua.EventFilter):
            return int(_CODES.BadFilterNotAllowed)
        if not isinstance(data_filter, DataChangeFilter):
            return int(_CODES.BadMonitoredItemFilterUnsupported)
        if data_filter.Trigger not in tuple(_TRIGGERS):
            return int(_CODES.BadMonitoredItemFilterInvalid)
        kind, size = data_filter.DeadbandType, data_filter.DeadbandValue
        if kind == _DEADBANDS.None_:
            return None
        if self.aspace.read_attribute_value(watched.NodeId, _ATTRIBUTES.DataType).Value.Value not in _NUMBERS:
            return int(_CODES.BadFilterNotAllowed)
        is_absolute = kind == _DEADBANDS.Absolute and size >= 0
        is_percent = (
            kind == _DEADBANDS.Percent and 0 <= size <= 100 and self._range(watched.NodeId) is not None
        )
        return None if is_absolute or is_percent else int(_CODES.BadDeadbandFilterInvalid)

    async def _create_data_change_monitored_item(self, params: Any) -> Any:
        if fault := self._fault(params.ItemToMonitor, params.RequestedParameters.Filter):
            return ua.MonitoredItemCreateResult(ua.StatusCode(fault))
        return await super()._create_data_change_monitored_item(params)

    def _modify_monitored_item(self, params: Any) -> Any:
        item, wanted = self._monitored_items.get(params.MonitoredItemId), params.RequestedParameters
        if item is None:
            return ua.MonitoredItemModifyResult(ua.StatusCode(_CODES.BadMonitoredItemIdInvalid))
        if item.read_value_id.AttributeId == _ATTRIBUTES.EventNotifier:
            return super()._modify_monitored_item(params)
        if fault := self._fault(item.read_value_id, wanted.Filter):
            return ua.MonitoredItemModifyResult(ua.StatusCode(fault))
        item.filter, item.client_handle = wanted.Filter, wanted.ClientHandle
        item.queue_size = self._revise_queue_size(wanted.QueueSize)
        return ua.MonitoredItemModifyResult(
            ua.StatusCode(), self.isub.data.RevisedPublishingInterval, item.queue_size
        )

    async def _set_monitoring_mode(self, mode: Any, mid: int) -> Any:
        if mode == ua.MonitoringMode.Disabled:  # once it is enabled again, its first value is reported
            self._sent.pop(mid, None)
        return await super()._set_monitoring_mode(mode, mid)

    def _delete_monitored_items(self, mid: int) -> Any:
        self._sent.pop(mid, None)
        return super()._delete_monitored_items(mid)

    def _deadband(self, node: Any, data_filter: Any) -> float | None:
        """Until the device has told its ratings, a percent deadband holds nothing back."""
        if data_filter.DeadbandType == _DEADBANDS.None_:
            return None
        if data_filter.DeadbandType == _DEADBANDS.Absolute:
            return float(data_filter.DeadbandValue)
        span = (data := self._range(node)) and data.Value.Value
        return float(data_filter.DeadbandValue * abs(span.High - span.Low) / 100) if span else 0.0

    def _is_reported(self, item: Any, old: Any, new: Any) -> bool:
        data_filter = item.filter if isinstance(item.filter, DataChangeFilter) else _DEFAULT
        if old is None or old.StatusCode != new.StatusCode:
            return True
        if data_filter.Trigger == _TRIGGERS.Status:
            return False
        deadband = self._deadband(item.read_value_id.NodeId, data_filter)
        counts_time = data_filter.Trigger == _TRIGGERS.StatusValueTimestamp and deadband is None
        if counts_time and old.SourceTimestamp != new.SourceTimestamp:
            return True
        return _differs(old.Value and old.Value.Value, new.Value and new.Value.Value, deadband)

    async def datachange_callback(self, handle: int, value: Any, error: Any = None) -> None:
        if error:
            await super().datachange_callback(handle, value, error)
            return
        number = self._monitored_datachange[handle]
        item = self._monitored_items[number]
        if item.mode != ua.MonitoringMode.Disabled and self._is_reported(item, self._sent.get(number), value):
            self._sent[number] = copy.deepcopy(value)  # asyncua changes the server's own status in place
            notification = ua.MonitoredItemNotification(item.client_handle, value)
            await self.isub.enqueue_datachange_event(number, notification, item.queue_size)

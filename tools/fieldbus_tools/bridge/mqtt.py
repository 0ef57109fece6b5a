"""The plant on an MQTT broker. One thread does all that touches the connection."""

from __future__ import annotations

import contextlib
import select
import socket
import ssl
import time
from collections import deque
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from fieldbus.clock import unix_time
from fieldbus.errors import InputError, LinkError
from fieldbus_tools.bridge import mqtt_codec as codec
from fieldbus_tools.bridge.adapter import HELD_UP, NewestStates, ProtocolAdapter, until_next_readings
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.settings import BridgeSettings, Security, ServerAddress, longest_pause
from fieldbus_tools.live import RETRY, State

#: MQTT does not tell who published, so all publishers are one client to the watchdog.
CLIENT = "mqtt"

_KEEPALIVE = 5
_LEAVES = ("state", "availability", "info", "set", "keepalive", "reply")


def _tls(security: Security) -> ssl.SSLContext:
    path = security.authority
    try:
        context = ssl.create_default_context(cafile=path)
        if path := security.certificate:
            context.load_cert_chain(path, security.key, security.key_password or "")
    except OSError as error:
        raise InputError(
            f"cannot load the certificate: {error.strerror}. Check that it is PEM, and that any key "
            "and FIELDBUS_MQTT_KEY_PASSWORD belong to it.",
            path,
        ) from error
    return context


class MqttAdapter(ProtocolAdapter):
    """Each connection is a new client with a clean session, so nothing from an earlier one is sent or run."""

    def __init__(self, address: ServerAddress, settings: BridgeSettings, commands: Commands):
        super().__init__(f"MQTT at {address}", commands)
        self._address, self._settings = address, settings
        self._live = commands.live
        self._new_states = NewestStates(self._live)
        self._tls = _tls(settings.mqtt_security) if address.uses_tls else None
        self._version = MQTTProtocolVersion.MQTTv5
        self._will = codec.topic(settings.prefix, "bridges", settings.name, "availability")
        self._topics = {
            name: {leaf: codec.topic(settings.prefix, name, leaf) for leaf in _LEAVES} for name in self._live
        }
        self._owners = {
            text: (name, leaf) for name in self._live for leaf, text in self._topics[name].items()
        }
        self._filters = {
            name: codec.CommandFilter(settings.max_age, unix_time(), has_output=device.is_supply_or_load)
            for name, device in self._live.items()
        }
        self._replies: deque[tuple[str, bytes, Properties | None]] = deque(maxlen=1000)
        self._announced: dict[str, tuple[bool, object]] = {}
        self._is_ready = False
        self._failure = ""
        self._last_tick = 0.0
        # The states of one tick, which go out in one piece. paho would make a system call for each.
        self._unsent = b""

    def start(self) -> str:
        self._thread.start()
        return str(self._address)

    def _run(self) -> None:
        while not self._closing.is_set():
            client = self._new_client()
            try:
                self._serve(client)
            except Exception as error:  # whatever a broker sends, the next connection may do better
                self.health.down(f"{str(error).rstrip('.') or repr(error)}.")
            finally:
                if connection := client.socket():
                    connection.close()
            self._closing.wait(RETRY)

    def _new_client(self) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            f"fieldbus-{self._settings.name}",
            protocol=self._version,
            reconnect_on_failure=False,
        )
        if login := self._settings.mqtt_security.login:
            client.username_pw_set(login.user, login.password)
        if self._tls:
            client.tls_set_context(self._tls)
        client.max_inflight_messages_set(0)
        client.will_set(self._will, "offline", 1, retain=True)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_disconnect = self._on_message, self._on_disconnect
        client.on_socket_register_write = lambda *_: None  # with this, paho writes only in loop_write
        return client

    def _serve(self, client: paho.Client) -> None:
        self._is_ready, self._failure, self._unsent = False, "", b""
        self._announced.clear()
        properties = None
        if self._version == MQTTProtocolVersion.MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = codec.MAX_PACKET_BYTES  # paho would gather up to 256 MiB
        client.connect(self._address.host, self._address.port, _KEEPALIVE, properties=properties)
        if isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._last_tick = time.perf_counter()
        while not self._closing.is_set():
            if not self._exchange(client) or self._failure:
                raise LinkError(self._failure or "the connection was lost")
            now = time.perf_counter()
            if self._has_stalled():
                raise LinkError(HELD_UP)
            self._last_tick = now
            if self._is_ready and not (self._unsent or client.want_write()):
                self._publish_pending(client)
        if self._is_ready:
            self._disconnect(client)

    def _exchange(self, client: paho.Client) -> bool:
        """Read and write for up to a tick. Returns False once the connection is lost.

        ``Client.loop`` does the same, but has each message that is published wake it through a second socket.
        """
        connection: Any = client.socket()
        if connection is None:
            return False
        with contextlib.suppress(BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            self._unsent = self._unsent and self._unsent[connection.send(self._unsent) :]
        if not self._unsent and client.want_write() and client.loop_write():
            return False
        is_buffered = isinstance(connection, ssl.SSLSocket) and connection.pending() > 0
        writers = [connection] if self._unsent or client.want_write() else []
        readable, _, _ = select.select([connection], writers, [], 0 if is_buffered else until_next_readings())
        return not (((readable or is_buffered) and client.loop_read()) or client.loop_misc())

    def _has_stalled(self) -> bool:
        return time.perf_counter() - self._last_tick > longest_pause(self._settings)

    def _on_connect(
        self, client: paho.Client, _: Any, flags: Any, reason: ReasonCode, properties: Any
    ) -> None:
        if reason.is_failure:
            self._failure = f"the broker refuses the connection: {reason}"
            if reason == "Unsupported protocol version":
                self._version = MQTTProtocolVersion.MQTTv311
            return
        wanted = [text for text, (_, leaf) in self._owners.items() if leaf in ("set", "keepalive")]
        if self._version == MQTTProtocolVersion.MQTTv5:
            # Without this, a retained command would look like any other at the moment that it is published.
            client.subscribe([(text, SubscribeOptions(1, retainAsPublished=True)) for text in wanted])
        else:
            client.subscribe([(text, 1) for text in wanted])

    def _on_disconnect(self, client: paho.Client, _: Any, flags: Any, reason: ReasonCode, more: Any) -> None:
        if self._is_ready:
            why = f" ({reason})" if flags.is_disconnect_packet_from_server else ""
            self._failure = (
                f"the connection was lost{why}. If it keeps dropping, another bridge may have the same --name"
            )

    def _on_subscribe(
        self, client: paho.Client, _: Any, mid: int, reasons: list[ReasonCode], more: Any
    ) -> None:
        if self._commands.writable and any(reason.is_failure for reason in reasons):
            self._failure = (
                "the broker does not let the bridge subscribe to the set topics. Check its access list"
            )
            return
        self._new_states.take()
        for device in self._live.values():
            self._publish_state(client, device.state)
        client.publish(self._will, "online", 1, retain=True)
        self._is_ready = True
        self.health.up()

    def _publish_pending(self, client: paho.Client) -> None:
        replies = [self._replies.popleft() for _ in range(len(self._replies))]
        # The states are taken second and sent first, so that a reply never overtakes its state.
        for state in self._new_states.take():
            self._publish_state(client, state)
        for text, payload, properties in replies:
            client.publish(text, payload, 1, properties=properties)

    def _publish_state(self, client: paho.Client, state: State) -> None:
        topics, device = self._topics[state.name], self._live[state.name].device
        facts = (state.stale, device and device.model)
        if self._announced.get(state.name) != facts:
            self._announced[state.name] = facts
            client.publish(topics["info"], self._info(state.name), 1, retain=True)
            client.publish(topics["availability"], "offline" if state.stale else "online", 1, retain=True)
        if state.time is None:
            return
        # A state is not retained: it would outlive the bridge, and look fresh.
        if client.want_write():  # it must not overtake what paho has yet to send
            client.publish(topics["state"], codec.encode_state(state))
        else:
            self._unsent += codec.publish_packet(topics["state"], codec.encode_state(state), self._version)

    def _info(self, name: str) -> bytes:
        entry, model = self._live[name].entry, self._live[name].model
        served, is_writable = self._live[name].served, name in self._commands.writable
        own: dict[str, object] = {}
        if served.fields:
            own["units"] = {key: field.unit for key, field in served.fields.items()}
            own["codes"] = {key: dict(field.codes) for key, field in served.fields.items() if field.codes}
        if served.is_restricted:
            own["writable_names"] = served.writable if is_writable else ()
        return codec.encode(
            {
                "name": name,
                "description": entry.description,
                "model": model and model.name,
                "nominal": model and model.nominal.known(),
                "limits": dict(entry.limits),
                "writable": is_writable,
                "watchdog": entry.watchdog,
                "bridge": self._will,
                **own,
            }
        )

    def _on_message(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        name, leaf = self._owners.get(message.topic, ("", ""))
        if self._has_stalled():
            return
        if leaf == "keepalive" and not message.retain:
            self._commands.keep_alive(name, CLIENT)
        elif leaf == "set" and message.payload:  # an empty one clears a retained message
            self._on_command(name, message)

    def _on_command(self, name: str, message: paho.MQTTMessage) -> None:
        payload, command_filter, mistake = bytes(message.payload), self._filters[name], None
        command: codec.Command | None
        try:
            command = codec.decode_command(payload)
        except InputError as error:
            command, mistake = codec.off_command_in(payload), Outcome(Status.INVALID, str(error))
        if command is None:
            call = self._commands.run(name, {}, CLIENT, mistake)
        elif rejection := command_filter.rejection(command, unix_time(), retained=message.retain):
            call = self._commands.refuse(name, command.values, CLIENT, rejection)
        else:
            call = self._commands.run(
                name, command.values, CLIENT, mistake or command_filter.overtaken(command)
            )
        command_id = command.id if command else None
        call.add_done_callback(
            lambda _: self._reply(name, message, codec.encode_reply(command_id, call.result()))
        )

    def _reply(self, name: str, request: paho.MQTTMessage, payload: bytes) -> None:
        properties = None
        if (correlation := getattr(request.properties, "CorrelationData", None)) is not None:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = correlation
        self._replies.append((self._topics[name]["reply"], payload, properties))
        topic = getattr(request.properties, "ResponseTopic", "")
        is_ours = topic.startswith(f"{self._settings.prefix}/") and topic.rpartition("/")[2] in _LEAVES
        if topic and not is_ours and not {*topic} & {*"+#"}:
            self._replies.append((topic, payload, properties))

    def _disconnect(self, client: paho.Client) -> None:
        self._publish_pending(client)
        for topics in self._topics.values():
            client.publish(topics["availability"], "offline", 1, retain=True)
        last = client.publish(self._will, "offline", 1, retain=True)
        deadline = time.perf_counter() + 2
        with contextlib.suppress(RuntimeError):  # the connection is gone, and the will speaks for us
            while not last.is_published() and time.perf_counter() < deadline and self._exchange(client):
                pass
        client.disconnect()
        if not self._unsent:
            client.loop_write()

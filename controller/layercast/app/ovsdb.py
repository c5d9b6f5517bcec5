"""One connection to an Open vSwitch database (RFC 7047), with a replica of some of its columns.

The `ovs` package builds the messages and decodes the values. Its `Idl` is not used, since that
needs a thread of its own, and cannot take over a connection that the database has opened.
"""

import asyncio
import codecs
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from uuid import UUID

from ovs.db.data import Datum
from ovs.db.error import Error
from ovs.db.schema import DbSchema
from ovs.jsonrpc import Message

DATABASE = "Open_vSwitch"
ECHO_S = 10.0  # A database that sends nothing for two such periods is given up.
MAX_MESSAGE_BYTES = 64 * 2**20

Row = dict[str, Any]  # Other rows are referred to by their UUID, as text.
Replica = Mapping[str, Mapping[str, Row]]  # by table and UUID

log = logging.getLogger(__name__)


class DatabaseConnection(asyncio.Protocol):
    """Monitors these columns of each table, and calls `on_change` when `replica` has changed."""

    _transport: asyncio.Transport
    _schema: DbSchema

    def __init__(
        self,
        columns: Mapping[str, Sequence[str]],
        on_change: Callable[["DatabaseConnection"], object],
    ) -> None:
        self.replica: dict[str, dict[str, Row]] = {table: {} for table in columns}
        self.closed = asyncio.Event()
        self._columns, self._on_change = columns, on_change
        self._on_reply: dict[int, Callable[[Any], object]] = {}  # by the request's id
        self._decoder, self._unread = codecs.getincrementaldecoder("utf-8")(), ""
        self._silent_periods = 0

    def transact(self, operations: Sequence[Mapping[str, Any]]) -> None:
        """Change the database. A refusal is logged."""

        def answered(results: list[Any]) -> None:
            for failure in (result for result in results if result and "error" in result):
                log.warning("a switch's database has refused a change: %s", failure)

        self._request("transact", [DATABASE, *operations], answered)

    # The loop calls these methods.

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._request("get_schema", [DATABASE], self._monitor)
        asyncio.get_running_loop().call_later(ECHO_S, self._echo)

    def data_received(self, data: bytes) -> None:
        self._silent_periods = 0
        try:
            self._unread += self._decoder.decode(data)
            while message := self._next_message():
                self._handle(message)
        except (Error, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            log.warning("a connection to a switch's database is closed: %s", error)
            self._transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self.closed.set()
        self._on_change(self)

    def _next_message(self) -> Message | None:
        """Return the first message that has arrived whole. Nothing but JSON marks its end."""
        text = self._unread.lstrip()
        if text[:1] not in ("", "{") or len(text) > MAX_MESSAGE_BYTES:
            raise ValueError("it does not speak OVSDB")
        try:
            content, end = json.JSONDecoder().raw_decode(text)
        except json.JSONDecodeError:
            return None
        self._unread = text[end:]
        if isinstance(message := Message.from_json(content), str):
            raise ValueError(message)
        return message

    def _handle(self, message: Message) -> None:
        if message.type == Message.T_ERROR:
            raise ValueError(message.error)
        if message.type == Message.T_REPLY:
            self._on_reply.pop(message.id)(message.result)
        elif message.method == "echo":
            self._send(Message.create_reply(message.params, message.id))
        elif message.method == "update":
            self._update(message.params[1])

    def _monitor(self, schema: Any) -> None:
        self._schema = DbSchema.from_json(schema)
        wanted = {table: {"columns": list(columns)} for table, columns in self._columns.items()}
        self._request("monitor", [DATABASE, None, wanted], self._update)

    def _update(self, tables: Mapping[str, Mapping[str, Any]]) -> None:
        for table, rows in tables.items():
            columns = self._schema.tables[table].columns
            for uuid, change in rows.items():
                if "new" not in change:
                    del self.replica[table][uuid]
                    continue
                self.replica[table][uuid] = {
                    name: Datum.from_json(columns[name].type, value).to_python(_as_text)
                    for name, value in change["new"].items()
                }
        self._on_change(self)

    def _echo(self) -> None:
        self._silent_periods += 1
        if self._silent_periods > 2:
            self._transport.abort()
        elif not self.closed.is_set():
            self._request("echo", [], bool)
            asyncio.get_running_loop().call_later(ECHO_S, self._echo)

    def _request(self, method: str, parameters: list, on_reply: Callable[[Any], object]) -> None:
        request = Message.create_request(method, parameters)
        self._on_reply[request.id] = on_reply
        self._send(request)

    def _send(self, message: Message) -> None:
        self._transport.write(json.dumps(message.to_json()).encode())


def _as_text(atom: Any, _: object) -> Any:
    return str(atom) if isinstance(atom, UUID) else atom

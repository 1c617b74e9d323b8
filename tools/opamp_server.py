"""An OpAMP server on the official message classes, for the interop suite and the benchmark. Run it with `opamp-python`.

    opamp_server.py [CERTIFICATE KEY CLIENT-CA]

It prints its port, and serves both transports at /v1/opamp/LINE on loopback; each LINE is a conversation of its own.
Messages are in protobuf's JSON form. It prints {"line", "message"} for each one that it hears. It reads
{"line", "say"} to send one once and {"line", "repeat"} to send one in every answer, and ends with its input.
"""

import asyncio
import collections
import contextlib
import json
import socket
import ssl
import sys
from typing import Any

from aiohttp import WSMsgType, web  # type: ignore[import-not-found, unused-ignore]
from google.protobuf import json_format  # type: ignore[import-not-found, import-untyped, unused-ignore]
from opentelemetry._opamp.proto import opamp_pb2 as opamp  # type: ignore[import-not-found, import-untyped, unused-ignore]

CAPABILITIES = (
    opamp.ServerCapabilities_AcceptsStatus
    | opamp.ServerCapabilities_OffersRemoteConfig
    | opamp.ServerCapabilities_AcceptsEffectiveConfig
    | opamp.ServerCapabilities_OffersPackages
    | opamp.ServerCapabilities_AcceptsPackagesStatus
)

# The tests kill their supervisors.
HANG_UP = contextlib.suppress(ConnectionError)


class Line:
    def __init__(self) -> None:
        self.once: collections.deque[dict[str, Any]] = collections.deque()
        self.repeated: dict[str, Any] = {}
        self.websocket: Any = None
        self.uid = b""
        self.sequence_num: int | None = None

    def hear(self, name: str, data: bytes) -> bytes:
        message = opamp.AgentToServer.FromString(data)
        as_json = json_format.MessageToDict(message, preserving_proto_field_name=True)
        print(json.dumps({"line": name, "message": as_json}), flush=True)
        has_gap = self.sequence_num is not None and message.sequence_num != self.sequence_num + 1
        self.uid, self.sequence_num = message.instance_uid, message.sequence_num
        return self.answer(opamp.ServerToAgentFlags_ReportFullState if has_gap else 0)

    def answer(self, flags: int = 0) -> bytes:
        answer = json_format.ParseDict(self.once.popleft() if self.once else self.repeated, opamp.ServerToAgent())
        answer.instance_uid, answer.capabilities = self.uid, CAPABILITIES
        answer.flags |= flags
        return bytes(answer.SerializeToString())


LINES: dict[str, Line] = collections.defaultdict(Line)


async def converse(request: Any) -> Any:
    name = request.match_info["line"]
    line = LINES[name]
    if request.method == "POST":
        if request.content_type != "application/x-protobuf":
            raise web.HTTPUnsupportedMediaType
        response = web.Response(body=line.hear(name, await request.read()), content_type=request.content_type)
        response.enable_compression()
        return response
    websocket = web.WebSocketResponse()
    await websocket.prepare(request)
    line.websocket = websocket
    with HANG_UP:
        async for frame in websocket:
            if frame.type != WSMsgType.BINARY or frame.data[0] != 0:
                break
            await websocket.send_bytes(b"\0" + line.hear(name, frame.data[1:]))
    line.websocket = None
    return websocket


def tls_context(certificate: str, key: str, client_ca: str) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=client_ca)
    context.load_cert_chain(certificate, key)
    context.verify_mode = ssl.CERT_REQUIRED
    return context


async def main() -> None:
    application = web.Application()
    application.router.add_route("*", "/v1/opamp/{line}", converse)
    runner, listener = web.AppRunner(application), socket.create_server(("127.0.0.1", 0))
    await runner.setup()
    await web.SockSite(runner, listener, ssl_context=tls_context(*sys.argv[1:]) if sys.argv[1:] else None).start()
    print(listener.getsockname()[1], flush=True)
    while text := await asyncio.to_thread(sys.stdin.readline):
        order = json.loads(text)
        line = LINES[order["line"]]
        line.repeated = order.get("repeat", line.repeated)
        if "say" in order:
            line.once.append(order["say"])
            if line.websocket is not None:
                with HANG_UP:
                    await line.websocket.send_bytes(b"\0" + line.answer())


if __name__ == "__main__":
    asyncio.run(main())

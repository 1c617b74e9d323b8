#!/usr/bin/env python3
"""An upgrade, a rollback and a refused forgery, on loopback and in a temporary folder.

    python3 examples/supervise/demo.py [PATH-TO-DAVIT]

It needs Python 3.9 and davit, and no root. The agent is a shell script, and the OpAMP server is the class below.
"""

from __future__ import annotations

import hashlib
import io
import os
import queue
import shutil
import subprocess
import sys
import tarfile
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

STAGES = ["Installed", "InstallPending", "Installing", "InstallFailed", "Downloading"]
WORKS = "exec sleep 3600"
CRASHES = "echo 'cannot open the database' >&2; exit 1"


def varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + varint(number >> 7)


def field(number: int, *content: bytes) -> bytes:
    """One protobuf field that holds bytes, text or a message."""
    return varint(number << 3 | 2) + varint(sum(map(len, content))) + b"".join(content)


def fields(message: bytes) -> dict[int, bytes]:
    """The fields of a protobuf message, by number. An integer comes as its bytes, lowest first."""
    source, found = io.BytesIO(message), {}

    def number() -> int:
        byte = source.read(1)[0]
        return byte if byte < 0x80 else byte & 0x7F | number() << 7

    while source.tell() < len(message):
        key = number()
        if key & 7 == 0:
            found[key >> 3] = number().to_bytes(8, "little")
        else:
            found[key >> 3] = source.read(number() if key & 7 == 2 else 8)
    return found


class Server(BaseHTTPRequestHandler):
    """Just enough of an OpAMP server: it answers every message with its offer, and serves the offered tarball."""

    offer = b""
    tarball = b""
    statuses: queue.Queue[dict[int, bytes]] = queue.Queue()

    def do_POST(self) -> None:
        message = fields(self.rfile.read(int(self.headers["Content-Length"])))
        if 8 in message:  # package_statuses, whose one entry is the agent's own
            self.statuses.put(fields(fields(fields(message[8])[1])[2]))
        self.answer(field(1, message[1]) + self.offer)

    def do_GET(self) -> None:
        self.answer(self.tarball)

    def answer(self, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


def write_agent(path: Path, version: str, behaviour: str) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\necho 'agent {version} is starting'\n{behaviour}\n")
    path.chmod(0o755)


def release(davit: str, url: str, version: str, behaviour: str, signer: str) -> None:
    """Packs, signs and offers a version, and prints what the supervisor reports until it has a verdict."""
    write_agent(Path("build/agent"), version, behaviour)
    with tarfile.open("agent.tar.gz", "w:gz") as archive:
        archive.add("build/agent", "agent")
    signature = subprocess.check_output([davit, "sign-blob", "agent.tar.gz", "--key", f"{signer}.key"])
    Server.tarball = Path("agent.tar.gz").read_bytes()
    digest = hashlib.sha256(Server.tarball).digest()
    file = field(3, field(1, f"{url}/agent.tar.gz".encode()), field(2, digest), field(3, signature.strip()))
    package = field(2, field(2, version.encode()), file, field(4, digest))
    Server.offer = field(5, field(1, package), field(2, digest))  # packages_available

    stage = ""
    while stage not in ("Installed", "InstallFailed"):
        status = Server.statuses.get(timeout=90)
        before, stage = stage, STAGES[status.get(6, b"\0")[0]] if status.get(4) == version.encode() else ""
        if stage != before:
            cause = f" ({status[7].decode()})" if 7 in status else ""
            print(f"[server] {version}: {stage}; the agent is {status[2].decode()}{cause}", flush=True)


def main() -> None:
    davit = shutil.which(sys.argv[1] if sys.argv[1:] else "davit")
    if davit is None:
        raise SystemExit("davit is not on PATH; give its path as the argument")
    davit, config = os.path.abspath(davit), Path(__file__).resolve().with_name("supervisor.yaml")
    with tempfile.TemporaryDirectory() as folder, ThreadingHTTPServer(("127.0.0.1", 0), Server) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        os.chdir(folder)
        os.environ.update(OPAMP_ENDPOINT=f"{url}/v1/opamp", COSIGN_PASSWORD="demo")
        os.environ.update(DAVIT_ROOT=f"{folder}/root", DAVIT_CONFIG=os.devnull)
        for signer in ("publisher", "stranger"):
            subprocess.run([davit, "keygen", "--output-key-prefix", signer], check=True, stdout=subprocess.DEVNULL)
        write_agent(Path("bin/agent"), "v1.0.0", WORKS)
        with subprocess.Popen([davit, "supervise", "--config", shutil.copy(config, folder)]) as supervisor:
            try:
                for title, version, behaviour, signer in [
                    ("A good upgrade", "v2.0.0", WORKS, "publisher"),
                    ("A release that crashes, and is rolled back", "v3.0.0", CRASHES, "publisher"),
                    ("A release that somebody else signed, which never runs", "v4.0.0", WORKS, "stranger"),
                ]:
                    print(f"\n== {title}", flush=True)
                    release(davit, url, version, behaviour, signer)
            finally:
                supervisor.terminate()
        server.shutdown()


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""davit supervise: how long no agent runs during an upgrade, and the supervisor's memory. See docs/benchmarks.md."""

import base64
import functools
import hashlib
import json
import os
import shutil
import subprocess
import tarfile
import threading
import time
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from harness import REPO, Timing, resident_mib, run, table, workspace

SIZES_MIB = [1, 100, 400]
ROUNDS = 4
IDLE_SECONDS = 3

# The agent is a copy of bash, padded to size. It notes the time as its first act, and as its last.
CONFIG = """
server: {endpoint: "${env:ENDPOINT}", polling_interval: 200ms, heartbeat_interval: 200ms}
capabilities: {accepts_packages: true, accepts_remote_config: true}
storage: {directory: storage}
agent:
  executable: bin/otelcol-contrib
  args: [-c, 'echo $EPOCHREALTIME > started; trap "echo \\$EPOCHREALTIME > ended; exit" TERM; sleep 3600 & wait']
  health: {stable_for: 300ms}
  package: {verifier: {cosign: {keys: [release.pub]}}}
"""


class Files(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


@functools.cache
def package(size_mib: int, variant: int, url: str) -> dict[str, Any]:
    """An offer of a signed tarball. It is stored, not deflated, so the download is as large as the executable."""
    name, program = f"{size_mib}-{variant}.tar.gz", Path("program")
    shell = Path(shutil.which("bash") or "/bin/bash").read_bytes()
    program.write_bytes(shell + os.urandom(1 << 20) * max(size_mib - (len(shell) >> 20), 0) + bytes([variant]))
    with tarfile.open(name, "w:gz", compresslevel=0) as archive:
        archive.add(program, "otelcol-contrib")
    with open(name, "rb") as content:
        digest = base64.b64encode(hashlib.file_digest(content, "sha256").digest()).decode()
    signature = base64.b64encode(run(f"davit sign-blob {name} --key release.key").encode()).decode()
    file = {"download_url": f"{url}/{name}", "content_hash": digest, "signature": signature}
    return {"version": name, "hash": digest, "file": file}


def upgrade(server: subprocess.Popen[str], line: str, offered: dict[str, Any]) -> float:
    """Offers it, and gives the seconds from the old agent's last act to the new one's first."""
    assert server.stdin and server.stdout
    order = {"line": line, "say": {"packages_available": {"packages": {"": offered}}}}
    print(json.dumps(order), file=server.stdin, flush=True)
    for heard in map(json.loads, server.stdout):
        status = heard["message"].get("package_statuses", {}).get("packages", {}).get("", {})
        if "error_message" in status:
            raise SystemExit(status["error_message"])
        if heard["line"] == line and "status" not in status and status.get("agent_has_hash") == offered["hash"]:
            return float(Path("started").read_text()) - float(Path("ended").read_text())
    raise SystemExit("the server ended")


def measure(server: subprocess.Popen[str], endpoint: str, line: str, url: str) -> list[str]:
    shutil.rmtree("storage", ignore_errors=True)
    shutil.copy(shutil.which("bash") or "/bin/bash", "bin/otelcol-contrib")
    command = ["davit", "supervise", "--quiet", "--config", "supervisor.yaml"]
    with subprocess.Popen(command, env={**os.environ, "ENDPOINT": f"{endpoint}/v1/opamp/{line}"}) as supervisor:
        try:
            time.sleep(IDLE_SECONDS)
            row = [f"{resident_mib(supervisor.pid, 'RssAnon'):.1f}"]
            for size in SIZES_MIB:
                offers = [package(size, turn % 2, url) for turn in range(ROUNDS)]
                os.sync()
                row.append(str(Timing([1000 * upgrade(server, line, offered) for offered in offers])))
            time.sleep(IDLE_SECONDS)
            return [*row, *(f"{resident_mib(supervisor.pid, field):.1f}" for field in ("RssAnon", "VmHWM"))]
        finally:
            supervisor.terminate()


def main() -> None:
    python = Path(run([REPO / "tools/setup/opamp"])) / "opamp-python"
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        workspace(),
        ThreadingHTTPServer(("127.0.0.1", 0), Files) as files,
        subprocess.Popen([python, REPO / "tools/opamp_server.py"], **pipes) as server,
    ):
        assert server.stdout
        threading.Thread(target=files.serve_forever, daemon=True).start()
        port, url = int(server.stdout.readline()), f"http://127.0.0.1:{files.server_port}"
        run("mkdir bin; davit keygen --output-key-prefix release")
        Path("supervisor.yaml").write_text(CONFIG)
        rows = [[scheme, *measure(server, f"{scheme}://127.0.0.1:{port}", scheme, url)] for scheme in ("ws", "http")]
        server.terminate()
    gaps = [f"Gap in ms, {size} MiB" for size in SIZES_MIB]
    table(["Transport", "Anonymous, MiB", *gaps, "Anonymous afterwards, MiB", "Peak resident, MiB"], rows)


if __name__ == "__main__":
    main()

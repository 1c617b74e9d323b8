"""Times `davit instance create` from a cached image, whole process and synced, with few and with many instances.

Needs root, for tools/bench-images.
"""

import argparse
import http.client
import json
import socket
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import REPO, Command, Timing, run, side_by_side, table, workspace


def write_spec(name: str, digest: str, scratch: str) -> bytes:
    spec = json.dumps({"image": {"ref": "oci:images", "resolved_digest": digest}, "ephemeral_disk_bytes": scratch})
    Path(name).write_text(spec)
    return spec.encode()


def populate(root: str, spec: bytes, count: int) -> None:
    """Creates real instances through the daemon, which is quicker than as many processes."""

    def create(numbers: range) -> None:
        connection = http.client.HTTPConnection("davit")
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect("api.sock")
        for number in numbers:
            connection.request("PUT", f"/v1/instances/other-{number}", spec)
            answer = connection.getresponse()
            body = answer.read()
            if answer.status != http.HTTPStatus.CREATED:
                raise SystemExit(body.decode())

    with subprocess.Popen(["davit", "--root", root, "--quiet", "daemon", "--socket", "api.sock"]) as daemon:
        try:
            while daemon.poll() is None and not Path("api.sock").exists():
                time.sleep(0.1)
            time.sleep(0.1)  # The socket has its name a moment before it listens.
            with ThreadPoolExecutor(8) as pool:
                list(pool.map(create, [range(first, count, 8) for first in range(8)]))
        finally:
            daemon.terminate()


def show(timings: dict[str, Timing]) -> None:
    def row(name: str, seconds: list[float]) -> list[str]:
        p95 = statistics.quantiles(seconds, n=20, method="inclusive")[-1]
        return [name, *(f"{value * 1000:.1f}" for value in (statistics.median(seconds), min(seconds), p95))]

    table(["Command", "Median, ms", "Best", "95th percentile"], [row(name, it.seconds) for name, it in timings.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=60)
    args = parser.parse_args()
    many = f"{args.instances:,} instances"
    with workspace():
        run(["davit", "copy", f"oci:{run([REPO / 'tools/bench-images'])}:slim", "oci:images:slim"])
        run("davit keygen; davit sign oci:images:slim --key cosign.key")
        digest = json.loads(run("davit resolve oci:images:slim --json"))["manifests"][0]["digest"]
        write_spec("spec.json", digest, "4Gi")
        for root in ["few", "many"]:
            run(["davit", "--root", root, "disk", "oci:images:slim", "--key", "cosign.pub"])
        populate("many", write_spec("small.json", digest, "1Mi"), args.instances)

        def reset() -> None:
            Path("scratch.ext4").unlink(missing_ok=True)
            for root in ["few", "many"]:
                if Path(root, "instances/vm").exists():
                    run(["davit", "--root", root, "instance", "delete", "vm"])

        create = ["instance", "create", "vm", "--spec", "spec.json"]
        starts: dict[str, Command] = {
            "instance create, no other instance": ["davit", "--root", "few", *create],
            f"instance create, {many}": ["davit", "--root", "many", *create],
            f"instance create --key, {many}": ["davit", "--root", "many", *create, "--key", "cosign.pub"],
            "mke2fs of the same scratch disk, and nothing else": ["mke2fs", "-q", "-t", "ext4", "scratch.ext4", "4G"],
            "davit --version": ["davit", "--version"],
        }
        show(side_by_side(starts, args.rounds, reset))
        others = ["cache metrics", "cache gc", "instance list"]
        show(side_by_side({f"{it}, {many}": ["davit", "--root", "many", *it.split()] for it in others}, 5, reset))


if __name__ == "__main__":
    main()

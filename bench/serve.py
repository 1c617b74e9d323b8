#!/usr/bin/env python3
"""`davit serve` under load, with wrk and curl on loopback.

serve.py compare    beside registry:2, both on a folder
serve.py tokens     manifest reads with a token, beside registry:2, and the pages of 10,000 tags
serve.py replica    one replica in each of its roles, and what follows for a fleet: the tables of docs/capacity.md
"""

import argparse
import contextlib
import hashlib
import json
import os
import re
import shutil
import statistics
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from harness import REPO, Timing, free_address, registry2, resident_mib, run, serving, table, workspace
from rollout import Host, PerCore, needs

MANIFEST = "application/vnd.oci.image.manifest.v1+json"
MIB = 1 << 20
CLIENTS = 100


@dataclass(frozen=True)
class Server:
    address: str
    pid: int
    scheme: str = "http"

    def url(self, path: str) -> str:
        return f"{self.scheme}://{self.address}/v2/{path}"

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@dataclass(frozen=True)
class Blob:
    path: Path
    digest: str
    size: int

    @staticmethod
    def of(content: bytes) -> "Blob":
        name = hashlib.sha256(content).hexdigest()
        Path(name).write_bytes(content)
        return Blob(Path(name), f"sha256:{name}", len(content))

    def descriptor(self, media_type: str) -> dict[str, object]:
        return {"mediaType": media_type, "digest": self.digest, "size": self.size}


@dataclass(frozen=True)
class Load:
    requests: float
    mib: float
    cores: float
    """What the server used of the machine, which it shares with wrk."""


@contextlib.contextmanager
def davit(*args: str, scheme: str = "http") -> Iterator[Server]:
    address = free_address()
    with serving(["davit", "serve", "--quiet", "--listen", address, *args], address) as process:
        # The port is taken before the storage is opened. An answer comes only after.
        run(["curl", "-sfk", f"{scheme}://{address}/readyz"])
        yield Server(address, process.pid, scheme)


@contextlib.contextmanager
def seaweedfs() -> Iterator[None]:
    """An S3 server, with the AWS variables set for it."""
    weed, address = Path(run([REPO / "tools/setup/registry"])) / "weed", free_address()
    Path("weed").mkdir()
    command = [
        str(weed),
        "server",
        "-s3",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        "-dir=weed",
    ]
    command += ["-s3.port.iceberg=0", "-s3.port.lance=0", "-master.volumeSizeLimitMB=1024", "-volume.max=32"]
    ports = [
        "master.port",
        "volume.port",
        "filer.port",
        *(f"{p}.port.grpc" for p in ("master", "volume", "filer", "s3")),
    ]
    command += [f"-{flag}={free_address().split(':')[1]}" for flag in ports] + [f"-s3.port={address.split(':')[1]}"]
    os.environ.update(AWS_ACCESS_KEY_ID="bench", AWS_SECRET_ACCESS_KEY="bench-secret")
    os.environ.update(AWS_ENDPOINT_URL=f"http://{address}", AWS_ALLOW_HTTP="true")
    with serving(command, address):
        yield


def whole_url(server: Server, found: str) -> str:
    return f"{server.scheme}://{server.address}{found}" if found.startswith("/") else found


def with_digest(upload: str, blob: Blob) -> str:
    return f"{upload}{'&' if '?' in upload else '?'}digest={blob.digest}"


def location(server: Server, url: str, *curl: str) -> str:
    options = ["-sSf", "-H", "Expect:", "-o", "/dev/null", "-w", "%header{location}"]
    return whole_url(server, run(["curl", *options, *curl, url]))


def push_blob(server: Server, repository: str, blob: Blob) -> None:
    """POST, one PATCH, PUT: as Docker, crane and skopeo do."""
    upload = location(server, server.url(f"{repository}/blobs/uploads/"), "-XPOST")
    upload = location(server, upload, "-XPATCH", "-H", "Content-Type: application/octet-stream", "-T", str(blob.path))
    location(server, with_digest(upload, blob), "-XPUT")


def push_image(server: Server, layers: Sequence[Blob]) -> None:
    config = Blob.of(b"{}")
    for blob in (config, *layers):
        push_blob(server, "app", blob)
    manifest = {
        "schemaVersion": 2,
        "mediaType": MANIFEST,
        "config": config.descriptor("application/vnd.oci.image.config.v1+json"),
        "layers": [layer.descriptor("application/vnd.oci.image.layer.v1.tar") for layer in layers],
    }
    put = ["-XPUT", "-H", f"Content-Type: {MANIFEST}", "--data-binary", json.dumps(manifest)]
    location(server, server.url("app/manifests/v1"), *put)


def load(server: Server, path: str, seconds: int, *wrk: str) -> Load:
    cpu, start = server.cpu_seconds(), time.perf_counter()
    options = ["-t1", f"-c{CLIENTS}", f"-d{seconds}s", "--timeout=30s", "-H", f"Accept: {MANIFEST}", *wrk]
    report = run(["wrk", *options, server.url(path)])
    cores = (server.cpu_seconds() - cpu) / (time.perf_counter() - start)
    found = re.search(r"Requests/sec:\s+([\d.]+)\s+Transfer/sec:\s+([\d.]+)([KMG]?)B", report)
    if not found or "Non-2xx" in report or "Socket errors" in report:
        raise SystemExit(f"the load on {path} met errors:\n{report}")
    return Load(float(found[1]), float(found[2]) * 1024.0 ** (["", "K", "M", "G"].index(found[3]) - 2), cores)


def timed(work: Callable[[], object]) -> float:
    os.sync()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def push_at_once(server: Server, blobs: Sequence[Blob]) -> None:
    """One curl sends all the bodies side by side."""
    curl = ["curl", "-sSf", "-H", "Expect:", "--parallel", "--parallel-immediate", "--parallel-max", str(len(blobs))]
    started = run([*curl, "-XPOST", "-w", "%header{location}\n", *[server.url("many/blobs/uploads/")] * len(blobs)])
    for found, blob in zip(started.split(), blobs, strict=True):
        curl += ["-T", str(blob.path), with_digest(whole_url(server, found), blob)]
    run(curl)


def compare(rounds: int, seconds: int) -> None:
    image = run([REPO / "tools/bench-images"])
    layer, large = Blob.of(os.urandom(8 * MIB)), Blob.of(os.urandom(256 * MIB))
    many = [Blob.of(os.urandom(2 * MIB)) for _ in range(CLIENTS)]
    rates: dict[str, list[list[float]]] = {}
    times: dict[str, list[list[float]]] = {}
    peaks = [0.0, 0.0]
    for _ in range(rounds):
        # Each round starts empty, so that no push finds its content there.
        with davit("--storage", "ours") as ours, registry2(Path("theirs")) as (address, pid):
            for side, server in enumerate([ours, Server(address, pid)]):
                push_image(server, [layer])
                copy = ["skopeo", "--insecure-policy", "copy", "--dest-tls-verify=false", f"oci:{image}:slim"]
                jobs: dict[str, Callable[[], object]] = {
                    "Push of a 256 MiB blob, s": partial(push_blob, server, "app", large),
                    "Pull of a 256 MiB blob, s": partial(
                        run, ["curl", "-sSf", "-o", "/dev/null", server.url(f"app/blobs/{large.digest}")]
                    ),
                    "100 pushes of 2 MiB at once, s": partial(push_at_once, server, many),
                    "skopeo push of `slim`, s": partial(run, [*copy, f"docker://{server.address}/slim:v1"]),
                }
                for name, job in jobs.items():
                    times.setdefault(name, [[], []])[side].append(timed(job))
                for name, rate in {
                    "Manifest by tag, 100 clients, requests/s": load(server, "app/manifests/v1", seconds).requests,
                    "8 MiB blob, 100 clients, MiB/s": load(server, f"app/blobs/{layer.digest}", seconds).mib,
                }.items():
                    rates.setdefault(name, [[], []])[side].append(rate)
                peaks[side] = max(peaks[side], resident_mib(server.pid))
        shutil.rmtree("ours")
        shutil.rmtree("theirs")
    rows: list[list[object]] = []
    for name, sides in rates.items():
        first, second = map(statistics.median, sides)
        rows.append([name, f"{first:,.0f}", f"{second:,.0f}", f"{first / second:.1f}"])
    for name, sides in times.items():
        mine, peer = map(Timing, sides)
        rows.append([name, mine, peer, f"{peer.median / mine.median:.1f}"])
    rows.append(["Peak memory over all that, MiB", f"{peaks[0]:.0f}", f"{peaks[1]:.0f}", f"{peaks[1] / peaks[0]:.1f}"])
    table([f"Median of {rounds}", "davit serve", "registry:2", "Times better"], rows)


def fetch_ms(url: str, *curl: str) -> float:
    """The median of nine requests."""
    command = ["curl", "-sSf", "-o", "/dev/null", "-w", "%{time_total}", *curl, url]
    return 1000 * statistics.median(float(run(command)) for _ in range(9))


def add_tags(storage: Path, count: int) -> None:
    """Copies the link of the tag v1. A listing reads nothing else of a tag."""
    tags = storage / "docker/registry/v2/repositories/app/_manifests/tags"
    for number in range(count - 1):
        shutil.copytree(tags / "v1/current", tags / f"build-{number:05}/current", copy_function=shutil.copyfile)


def tokens(rounds: int, seconds: int) -> None:
    layer = Blob.of(os.urandom(MIB))
    Path("users").write_text(run(["htpasswd", "-nbB", "ci", "secret"]))
    Path("rules.toml").write_text('[[serve.access]]\nusers = ["ci"]\nrepositories = ["*"]\nrights = ["read"]\n')
    with (
        davit("--storage", "tagged") as ours,
        davit("--storage", "tagged", "--htpasswd", "users", "--config", "rules.toml") as guarded,
        registry2(Path("peer")) as (address, pid),
    ):
        peer = Server(address, pid)
        for server in (ours, peer):
            push_image(server, [layer])
        issued = run(["curl", "-sSf", "-u", "ci:secret", guarded.url("token?scope=repository:app:pull")])
        bearer = ["-H", f"Authorization: Bearer {json.loads(issued)['token']}"]
        readers = {"registry:2": (peer, []), "davit serve": (ours, []), "davit serve, with a token": (guarded, bearer)}
        rates: dict[str, list[float]] = {name: [] for name in readers}
        for _ in range(rounds):
            for name, (server, headers) in readers.items():
                rates[name].append(load(server, "app/manifests/v1", seconds, *headers).requests)
        medians = {name: statistics.median(found) for name, found in rates.items()}
        rows = [[name, f"{rate:,.0f}", f"{rate / medians['registry:2']:.1f}"] for name, rate in medians.items()]
        table(["Manifest by tag, 100 clients", "Requests/s", "Times registry:2"], rows)

        add_tags(Path("tagged"), 10_000)
        pages = {
            "API, the first 100": "/v2/app/tags/list?n=100",
            "API, 100 from the middle": "/v2/app/tags/list?n=100&last=build-05000",
            "API, all": "/v2/app/tags/list",
            "Web page": "/r/app",
            "Web page, newest first": "/r/app?sort=newest",
            "Web page, a search": "/r/app?q=99",
        }
        rows = [[name, f"{fetch_ms(f'http://{ours.address}{path}'):.0f}"] for name, path in pages.items()]
        table(["10,000 tags", "ms"], rows)


def sent_bytes(server: Server) -> int:
    with urllib.request.urlopen(f"http://{server.address}/metrics") as answer:
        return int(answer.read().decode().split("\ndavit_registry_blob_sent_bytes_total ")[1].split()[0])


def one_host() -> Host:
    """Reads off a registry's log what `davit disk --key` asks of it for the `build` image."""
    address, log = free_address(), Path("requests.log")
    with serving(f"exec davit serve -v --listen {address} --storage one-host 2>{log}", address) as process:
        run(f"davit copy oci:{run([REPO / 'tools/bench-images'])}:build {address}/app:v1")
        run(f"davit sign {address}/app:v1 --key signer.key")
        before = len(log.read_text())
        run(f"davit disk {address}/app:v1 --key signer.pub")
        asked = re.findall(r"(?:GET|HEAD) (/v2/\S*) .*peer=(\S+)", log.read_text()[before:])
        blobs, peers = sum("/blobs/" in path for path, _ in asked), {peer for _, peer in asked}
        return Host(blobs, len(asked) - blobs, len(peers), sent_bytes(Server(address, process.pid)) / MIB)


def replica(seconds: int) -> None:
    layer, rows = Blob.of(os.urandom(8 * MIB)), []
    manifest, blob = "app/manifests/v1", f"app/blobs/{layer.digest}"
    tls = ["--tls-cert", "cert.pem", "--tls-key", "key.pem"]
    run(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench -keyout key.pem "
        "-out cert.pem && davit keygen --output-key-prefix signer"
    )

    def measure(role: str, server: Server, path: str, what: str, *wrk: str) -> float:
        """Adds a row, and returns the rate per core."""
        found = load(server, path, seconds, *wrk)
        rate, unit = (found.mib, " MiB/s") if what == "8 MiB blob" else (found.requests, "/s")
        per_core, peak = rate / found.cores, resident_mib(server.pid)
        rows.append([role, what, f"{rate:,.0f}{unit}", f"{found.cores:.2f}", f"{per_core:,.0f}{unit}", f"{peak:.0f}"])
        return per_core

    with seaweedfs(), davit("--storage", "s3://bench/registry") as origin:
        push_image(origin, [layer])
        run(["davit", "sign", f"{origin.address}/app:v1", "--key", "signer.key"])
        with davit("--storage", "s3://bench/registry", *tls, scheme="https") as server:
            s3_manifests = measure("Replica on S3", server, manifest, "Manifest by tag")
            s3_mib = measure("Replica on S3", server, blob, "8 MiB blob")
        with davit("--storage", "s3://bench/registry", "--redirect", *tls, scheme="https") as server:
            s3_redirects = measure("Replica on S3, `--redirect`", server, blob, "Blob redirect")
        cache = ["--storage", "cache", "--mirror", origin.address, "--key", "signer.pub", *tls]
        with davit(*cache, scheme="https") as server:
            mirror = partial(measure, "Mirror with a policy", server)
            run(["curl", "-sSfk", "-o", "/dev/null", server.url(manifest)])
            before = sent_bytes(origin)
            mib = mirror(blob, "8 MiB blob")
            copies = (sent_bytes(origin) - before) / layer.size
            digest = run(["crane", "digest", f"{origin.address}/app:v1"])
            manifests, referrers = mirror(manifest, "Manifest by tag"), mirror(f"app/referrers/{digest}", "Referrers")
            connections = mirror(manifest, "Manifest on a new connection", "-H", "Connection: close")
    table(["Role, over TLS", "Request", "100 clients get", "Cores used", "Per core", "Peak MiB so far"], rows)
    host = one_host()
    asked = [host.blobs, host.other_requests, host.connections, f"{host.mib:.0f}"]
    table(["Blobs", "Other requests", "Connections", "MiB"], [asked])
    per_core = PerCore(s3_manifests, s3_redirects, s3_mib, manifests, referrers, mib, connections)
    table(["A rollout", "Worked out as", "Needs"], needs(host, per_core))
    print(f"The blob was cold when the mirror's 100 clients started. The upstream sent it {copies:.2f} times.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", nargs="?", choices=["compare", "tokens", "replica"], help="all by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=2, help="of each load; twice that for a replica")
    args = parser.parse_args()
    run([REPO / "tools/apt-install", "wrk", "curl", "openssl", "apache2-utils"])
    with workspace():
        if args.what in (None, "compare"):
            compare(args.rounds, args.seconds)
        if args.what in (None, "tokens"):
            tokens(args.rounds, args.seconds)
        if args.what in (None, "replica"):
            replica(2 * args.seconds)


if __name__ == "__main__":
    main()

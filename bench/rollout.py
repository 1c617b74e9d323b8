"""The arithmetic of docs/capacity.md, from what `serve.py replica` measures."""

import math
from dataclasses import dataclass

HOSTS = 100_000
SECONDS = 1800
LINK_GBIT = 10 * 0.6
"""What a mirror's 10 Gbit/s link is planned to carry."""


@dataclass(frozen=True)
class Host:
    """What one host asks for."""

    blobs: int
    other_requests: int
    connections: int
    mib: float


@dataclass(frozen=True)
class PerCore:
    """What one core does in a second."""

    s3_manifests: float
    s3_redirects: float
    s3_mib: float
    mirror_manifests: float
    mirror_referrers: float
    mirror_mib: float
    connections: float


def needs(host: Host, core: PerCore) -> list[list[str]]:
    """Rows of a name, a formula and a result."""
    rate = HOSTS / SECONDS
    gbit = rate * host.mib * 2**20 * 8 / 1e9
    handshakes = host.connections / core.connections
    redirecting = rate * (host.blobs / core.s3_redirects + host.other_requests / core.s3_manifests + handshakes)
    streaming = redirecting + rate * host.mib / core.s3_mib
    slowest = min(core.mirror_manifests, core.mirror_referrers)
    mirroring = rate * (host.mib / core.mirror_mib + (host.blobs + host.other_requests) / slowest + handshakes)
    mirrors = math.ceil(gbit / LINK_GBIT) + 1
    replicas = max(2, math.ceil(2 * redirecting)) + 1
    return [
        ["Hosts a second, `r`", f"{HOSTS:,} / {SECONDS:,} s", f"{rate:.0f}"],
        ["Traffic", "`r` times the MiB", f"{gbit:.0f} Gbit/s, {HOSTS * host.mib / 2**20:.0f} TiB in all"],
        ["Cores of replicas that redirect", "`r` times the cost of requests and connections", f"{redirecting:.1f}"],
        ["**Such replicas, of one core**", "Twice the cores, at least two, and one spare", f"**{replicas}**"],
        [
            "Their bucket's requests a second",
            "`r` times 3 for each blob and 2 for any other",
            f"{rate * (3 * host.blobs + 2 * host.other_requests):,.0f}",
        ],
        ["Cores of replicas that stream", "Those that redirect, and `r` times the cost of the MiB", f"{streaming:.0f}"],
        ["**Mirrors**", "The traffic at 60% of 10 Gbit/s each, and one spare", f"**{mirrors}**"],
        ["Cores of each mirror", "Its share of `r` times the cost of all three", f"{mirroring / (mirrors - 1):.1f}"],
        ["The mirrors' origin sends", "The image once to each", f"{mirrors * host.mib / 1024:.0f} GiB"],
    ]

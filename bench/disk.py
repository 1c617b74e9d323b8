"""Times a cold `davit disk` beside its peers and the floor, from registry:2 on loopback, synced to disk.

Needs root, for umoci and tools/bench-images. `tenfold` needs 30 GB in /var/tmp.
"""

import argparse
import json
import os
import shutil
import time
from pathlib import Path

import images
from harness import REPO, Command, Timing, peak_mib, registry2, run, side_by_side, table, workspace
from link import Link

FLOOR = "The floor: curl, decompress, write and sync each layer"
DAVIT = "davit disk --key"
LINK_BYTES_PER_SECOND = 100e6
CONNECTION_BYTES_PER_SECOND = 25e6


def each_layer(image: str, then: str) -> str:
    """Decompresses two layers at once, largest first, into the shell fragment `then`, in which $0 is the digest."""
    address, name = image.removesuffix(":1").split("/")
    fetch = f"curl -sSf http://{address}/v2/{name}/blobs/$0 | {'zstd' if name == 'zstd' else 'igzip'} -dc"
    digests = " ".join(digest for digest, _ in sorted(images.layers_of(image), key=lambda layer: -layer[1]))
    return f"printf '%s\\n' {digests} | xargs -P2 -n1 bash -o pipefail -ec '{fetch} {then}'"


def davit_disk(image: str, *flags: str) -> list[str]:
    return ["davit", "--root", "out", "disk", image, "--key", "cosign.pub", *flags]


def peers(image: str) -> dict[str, Command]:
    return {
        "skopeo, umoci, mke2fs -d (as root)": (
            f"skopeo --insecure-policy copy -q --src-tls-verify=false docker://{image} oci:out/layout:1; "
            "umoci --log=error raw unpack --image out/layout:1 out/tree; "
            "mke2fs -q -t ext4 -d out/tree out/disk 2G; sync out/disk"
        ),
        "crane export into mkfs.erofs --tar (not ext4)": (
            f"crane export {image} - | mkfs.erofs --quiet --tar=f out/disk; sync out/disk"
        ),
        "curl, igzip, mkfs.erofs for each layer (not flattened, not verified)": each_layer(
            image, "| mkfs.erofs --quiet --tar=f --aufs out/$0; sync out/$0"
        ),
    }


def reset() -> None:
    shutil.rmtree("out", ignore_errors=True)
    Path("out").mkdir()


def beside_the_floor(name: str, image: str, rounds: int, with_peers: bool) -> None:
    commands: dict[str, Command] = {
        **(peers(image) if with_peers else {}),
        FLOOR: each_layer(image, "> out/$0; sync out/$0"),
        DAVIT: davit_disk(image),
        "davit disk --key, with `keep_layers = false`": davit_disk(image, "--config", "lean.toml"),
        "davit disk --key --stacked": davit_disk(image, "--stacked"),
        "davit disk --key --verity": davit_disk(image, "--verity"),
    }
    timings = side_by_side(commands, rounds, reset)
    table(
        [f"`{name}`", "Seconds", "Times the floor"],
        [(path, timing, f"{timing.median / timings[FLOOR].median:.2f}") for path, timing in timings.items()],
    )
    reset()
    peak = peak_mib(commands[DAVIT])
    meta, layers = json.loads(run(davit_disk(image, "--json"))), images.layers_of(image)
    print(
        f"Layers: {len(layers)}, of {sum(size for _, size in layers) / 1e6:.0f} MB. On the disk: {meta['inodes']} inodes, "
        f"{meta['used_bytes'] / 1e6:.0f} MB. davit's peak resident memory: {peak:.0f} MiB.\n"
    )


def over_a_slow_link(name: str, address: str, rounds: int) -> None:
    link, downloads, waits = Link(address, LINK_BYTES_PER_SECOND), Timing([]), Timing([])
    for _ in range(rounds):
        reset()
        os.sync()
        start = time.perf_counter()
        run(davit_disk(f"{link.address}/{name}:1"))
        waits.seconds.append(time.perf_counter() - link.last_byte)
        downloads.seconds.append(link.last_byte - start)
    table(
        ["At 100 MB/s", "Seconds to the last byte", "Seconds more to the synced disk", "Share"],
        [(f"`{name}`", downloads, waits, f"{waits.median / downloads.median:.2f}")],
    )


def with_each_connection_limited(name: str, address: str, rounds: int) -> None:
    image = f"{Link(address, CONNECTION_BYTES_PER_SECOND, per_connection=True).address}/{name}:1"
    commands = {"The floor, with one connection for each layer": each_layer(image, "> out/$0; sync out/$0")}
    timings = side_by_side({**commands, DAVIT: davit_disk(image)}, rounds, reset)
    table([f"`{name}` at 25 MB/s for each connection", "Seconds"], timings.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = "; ".join(f"{name}: {what}" for name, what in images.NAMES.items())
    parser.add_argument("images", nargs="*", default=list(images.NAMES), help=f"by default all ({known})")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--floor-only", action="store_true", help="leave out the other tools")
    options = parser.parse_args()
    if unknown := set(options.images) - set(images.NAMES):
        parser.error(f"there is no image {unknown.pop()}")
    run([REPO / "tools/apt-install", "curl", "openssl", "pigz", "time", "zstd"])
    with workspace() as folder, registry2(folder / "registry") as (address, _):
        run(["davit", "keygen"])
        Path("lean.toml").write_text("[disk]\nkeep_layers = false\n")
        for name in options.images:
            image, is_usual = images.push(name, address), name in ("slim", "build")
            run(["davit", "sign", image, "--key", "cosign.key"])
            beside_the_floor(name, image, options.rounds, is_usual and not options.floor_only)
            if is_usual:
                over_a_slow_link(name, address, options.rounds)
            if name == "single":
                with_each_connection_limited(name, address, options.rounds)


if __name__ == "__main__":
    main()

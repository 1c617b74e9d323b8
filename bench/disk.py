"""Times a cold `davit disk` beside its peers and the floor, from registry:2 on loopback, synced to disk.

Needs root, for umoci and tools/bench-images.
"""

import argparse
import json
import shutil
from pathlib import Path

from harness import REPO, Command, peak_mib, registry2, run, side_by_side, table, workspace

FLOOR = "The floor: curl, igzip, write and sync each layer"
DAVIT = "davit disk --key"


def layers_of(image: str) -> list[str]:
    """The digests, largest layer first."""
    layers = json.loads(run(["crane", "manifest", image]))["layers"]
    return [layer["digest"] for layer in sorted(layers, key=lambda layer: -layer["size"])]


def each_layer(address: str, name: str, then: str) -> str:
    """Streams two layers at once through igzip into the shell fragment `then`, in which $0 is the digest."""
    fetch = f"curl -sSf http://{address}/v2/{name}/blobs/$0 | igzip -dc"
    digests = " ".join(layers_of(f"{address}/{name}:1"))
    return f"printf '%s\\n' {digests} | xargs -P2 -n1 bash -o pipefail -ec '{fetch} {then}'"


def contenders(address: str, name: str, with_peers: bool) -> dict[str, Command]:
    image = f"{address}/{name}:1"
    peers: dict[str, Command] = {
        "skopeo, umoci, mke2fs -d (as root)": (
            f"skopeo --insecure-policy copy -q --src-tls-verify=false docker://{image} oci:out/layout:1; "
            "umoci --log=error raw unpack --image out/layout:1 out/tree; "
            "mke2fs -q -t ext4 -d out/tree out/disk 2G; sync out/disk"
        ),
        "crane export into mkfs.erofs --tar (not ext4)": (
            f"crane export {image} - | mkfs.erofs --quiet --tar=f out/disk; sync out/disk"
        ),
        "curl, igzip, mkfs.erofs for each layer (not flattened, not verified)": each_layer(
            address, name, "| mkfs.erofs --quiet --tar=f --aufs out/$0; sync out/$0"
        ),
    }
    return {
        **(peers if with_peers else {}),
        FLOOR: each_layer(address, name, "> out/$0; sync out/$0"),
        DAVIT: ["davit", "--root", "out", "disk", image, "--key", "cosign.pub"],
        "The same, with `keep_layers = false`": f"davit --root out --config lean.toml disk {image} --key cosign.pub",
    }


def reset() -> None:
    shutil.rmtree("out", ignore_errors=True)
    Path("out").mkdir()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", default=["slim", "build"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--floor-only", action="store_true", help="leave out the other tools")
    options = parser.parse_args()
    layout = run([REPO / "tools/bench-images"])
    run([REPO / "tools/apt-install", "curl", "time"])
    with workspace() as folder, registry2(folder / "registry") as (address, _):
        run(["davit", "keygen"])
        Path("lean.toml").write_text("[disk]\nkeep_layers = false\n")
        for name in options.images:
            image = f"{address}/{name}:1"
            run(f"skopeo --insecure-policy copy -q --dest-tls-verify=false oci:{layout}:{name} docker://{image}")
            run(["davit", "sign", image, "--key", "cosign.key"])
            commands = contenders(address, name, not options.floor_only)
            timings = side_by_side(commands, options.rounds, reset)
            floor = timings[FLOOR].median
            table(
                [f"`{name}`", "Seconds", "Times the floor"],
                [(path, timing, f"{timing.median / floor:.2f}") for path, timing in timings.items()],
            )
            reset()
            print(f"Peak resident memory of davit: {peak_mib(commands[DAVIT]):.0f} MiB\n")


if __name__ == "__main__":
    main()

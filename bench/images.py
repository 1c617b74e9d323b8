"""Puts the benchmark's images into a registry: `slim` and `build` of tools/bench-images, and others made from `build`."""

import json
from pathlib import Path

from harness import REPO, run

NAMES = {
    "slim": "one gzip layer",
    "build": "five gzip layers",
    "zstd": "`build` with zstd layers",
    "single": "`build` as one gzip layer",
    "once": "`build` below a folder, compressed by igzip",
    "tenfold": "`once` below each of ten folders",
}


def layers_of(image: str) -> list[tuple[str, int]]:
    """The digests and sizes, lowest layer first."""
    return [(layer["digest"], layer["size"]) for layer in json.loads(run(["crane", "manifest", image]))["layers"]]


def push(name: str, address: str) -> str:
    """Gives the image's reference."""
    image, layout = f"{address}/{name}:1", Path(run([REPO / "tools/bench-images"]))
    copy = "skopeo --insecure-policy copy -q --dest-tls-verify=false"
    if name in ("slim", "build"):
        run(f"{copy} oci:{layout}:{name} docker://{image}")
    elif name == "zstd":
        run(f"{copy} --dest-compress-format zstd --dest-force-compress-format oci:{layout}:build docker://{image}")
    elif name == "single":
        run(f"crane export {push('build', address)} - | pigz >layer.tgz")
        append(image, ["layer.tgz"])
    else:
        blobs = [layout / "blobs" / digest.replace(":", "/") for digest, _ in layers_of(push("build", address))]
        moved = [(folder, blob) for folder in range(10 if name == "tenfold" else 1) for blob in blobs]
        for number, (folder, blob) in enumerate(moved):
            run(f"igzip -dc <{blob} | bsdtar -c --format pax -f - -s ',^,{folder}/,S' @- | igzip -3 >{number}.tgz")
        append(image, [f"{number}.tgz" for number in range(len(moved))])
    return image


def append(image: str, files: list[str]) -> None:
    run(["crane", "append", "--oci-empty-base", "-t", image, *(f"--new_layer={file}" for file in files)])
    run(["crane", "mutate", "--set-platform", "linux/amd64", image])
    for file in files:
        Path(file).unlink()

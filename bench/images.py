"""Puts the benchmark's images into a registry: `slim` and `build` of tools/bench-images, and others made from `build`."""

import json
import shutil
from pathlib import Path

from harness import REPO, run

COPY = "skopeo --insecure-policy copy -q --dest-tls-verify=false"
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
    if name in ("slim", "build"):
        run(f"{COPY} oci:{layout}:{name} docker://{image}")
    elif name == "zstd":
        run(f"{COPY} --dest-compress-format zstd --dest-force-compress-format oci:{layout}:build docker://{image}")
    elif name == "single":
        run(f"crane export {push('build', address)} - | pigz >layer.tgz")
        assemble(image, ["layer.tgz"])
    else:
        blobs = [layout / "blobs" / digest.replace(":", "/") for digest, _ in layers_of(push("build", address))]
        moved = [(folder, blob) for folder in range(10 if name == "tenfold" else 1) for blob in blobs]
        for number, (folder, blob) in enumerate(moved):
            run(f"igzip -dc <{blob} | bsdtar -c --format pax -f - -s ',^,{folder}/,S' @- | igzip -3 >{number}.tgz")
        assemble(image, [f"{number}.tgz" for number in range(len(moved))])
    return image


def digest_of(command: str) -> str:
    return "sha256:" + run(f"{command} | openssl dgst -sha256 -r").split()[0]


def store(file: Path, kind: str) -> dict[str, object]:
    """Moves a file into the layout `made`, and describes it."""
    digest, size = digest_of(f"cat {file}"), file.stat().st_size
    file.rename(Path("made/blobs", digest.replace(":", "/")))
    return {"mediaType": f"application/vnd.oci.image.{kind}", "digest": digest, "size": size}


def store_json(document: object, kind: str) -> dict[str, object]:
    Path("document").write_text(json.dumps(document))
    return store(Path("document"), kind)


def assemble(image: str, files: list[str]) -> None:
    """Pushes an image of these gzip layers, and removes them."""
    Path("made/blobs/sha256").mkdir(parents=True)
    rootfs = {"type": "layers", "diff_ids": [digest_of(f"igzip -dc <{file}") for file in files]}
    config = store_json({"os": "linux", "architecture": "amd64", "rootfs": rootfs}, "config.v1+json")
    layers = [store(Path(file), "layer.v1.tar+gzip") for file in files]
    manifest = store_json({"schemaVersion": 2, "config": config, "layers": layers}, "manifest.v1+json")
    Path("made/index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": [manifest]}))
    Path("made/oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    run(f"{COPY} oci:made docker://{image}")
    shutil.rmtree("made")

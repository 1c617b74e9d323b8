"""Puts the benchmark's images into a registry: `slim` and `build` of tools/bench-images, and others made from `build`."""

import json
import shutil
import subprocess
import tarfile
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
        folders, layers = range(10 if name == "tenfold" else 1), layers_of(push("build", address))
        for number, (digest, _) in enumerate(layers):
            run(f"igzip -dc <{layout}/blobs/{digest.replace(':', '/')} >plain.tar")
            below(Path("plain.tar"), {f"{folder}/": f"{folder}-{number}.tgz" for folder in folders})
        Path("plain.tar").unlink()
        assemble(image, [f"{folder}-{number}.tgz" for folder in folders for number in range(len(layers))])
    return image


def below(layer: Path, files: dict[str, str]) -> None:
    """For each folder, writes the layer with all its entries moved there into a gzip file."""
    content = memoryview(layer.read_bytes())
    with tarfile.open(layer) as archive:
        entries = [(entry, entry.name, entry.linkname) for entry in archive]
    for folder, file in files.items():
        with open(file, "wb") as out, subprocess.Popen(["igzip", "-3c"], stdin=subprocess.PIPE, stdout=out) as igzip:
            assert igzip.stdin
            for entry, name, link in entries:
                entry.name, entry.linkname = folder + name, folder + link if entry.islnk() else link
                entry.pax_headers = {key: text for key, text in entry.pax_headers.items() if "path" not in key}
                igzip.stdin.write(entry.tobuf())
                igzip.stdin.write(content[entry.offset_data :][: entry.size])
                igzip.stdin.write(bytes(-entry.size % tarfile.BLOCKSIZE))
            igzip.stdin.write(bytes(2 * tarfile.BLOCKSIZE))
        if igzip.returncode:
            raise SystemExit(f"igzip failed on {file}")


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

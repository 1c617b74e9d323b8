"""Times a cold pull and then the next releases of the same image, for davit and its rivals, and the space that each adds.

A release has a top layer of 1 MiB of noise and 20 small files. The first appends it to the image, and each later one replaces
it. Every pull ends with a sync of its file system. Needs root. XFS is a file on a loop device with direct I/O.
"""

import argparse
import contextlib
import io
import os
import random
import shutil
import statistics
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import images
from harness import REPO, Command, registry2, run, table, workspace

Pull = Callable[[str], Command]
"""Gives the command that pulls a reference."""

CONTAINERD_CONFIG = """version = 3
root = "{store}"
state = "{work}/state"
imports = []
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.cri.v1.images", "io.containerd.cri.v1.runtime",
  "io.containerd.nri.v1.nri", "io.containerd.internal.v1.opt", "io.containerd.internal.v1.tracing",
  "io.containerd.tracing.processor.v1.otlp", "io.containerd.image-verifier.v1.bindir", "io.containerd.monitor.task.v1.cgroups"]
[grpc]
address = "{work}/grpc.sock"
[ttrpc]
address = "{work}/ttrpc.sock"
[plugins."io.containerd.service.v1.diff-service"]
default = [{differs}]
[plugins."io.containerd.differ.v1.erofs"]
mkfs_options = ["-T0", "--mkfs-time", "--sort=none"]
"""


@contextlib.contextmanager
def davit(store: Path, *flags: str) -> Iterator[Pull]:
    yield lambda image: ["davit", "--root", store, "disk", *flags, image]


@contextlib.contextmanager
def containerd(store: Path, snapshotter: str) -> Iterator[Pull]:
    """With its own sockets and folders. It inflates with igzip, which is among the peers."""
    programs = run([REPO / "bench/setup-rivals", "containerd"])
    work = Path("containerd").resolve()
    work.mkdir()
    differs = '"erofs", "walking"' if snapshotter == "erofs" else '"walking"'
    (work / "config.toml").write_text(CONTAINERD_CONFIG.format(store=store, work=work, differs=differs))
    ctr = [f"{programs}/ctr", "--address", f"{work}/grpc.sock"]
    command = ["env", f"PATH={programs}:{os.environ['PATH']}", "containerd", "--config", f"{work}/config.toml"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as daemon:
        try:
            while not (work / "grpc.sock").exists() and daemon.poll() is None:
                time.sleep(0.05)
            run([*ctr, "version"])
            yield lambda image: [*ctr, "images", "pull", "--local", "--plain-http", "--snapshotter", snapshotter, image]
        finally:
            daemon.terminate()
            daemon.wait()
            # containerd leaves its EROFS layers mounted.
            for target in run(["findmnt", "-rn", "-o", "TARGET"]).splitlines():
                if target.startswith((f"{store}/", f"{work}/")):
                    run(["umount", target])
            shutil.rmtree(work)


@contextlib.contextmanager
def microsandbox(store: Path) -> Iterator[Pull]:
    programs = run([REPO / "bench/setup-rivals", "microsandbox"])
    msb = ["env", "-i", f"HOME={Path.cwd()}", f"MSB_HOME={store}", f"{programs}/msb"]
    run([*msb, "image", "list"])  # This makes its database, outside the timing.
    yield lambda image: [*msb, "pull", "--quiet", "--insecure", "--materialize", "layered", image]


TOOLS: dict[str, Callable[[Path], AbstractContextManager[Pull]]] = {
    "davit": davit,
    "davit-stacked": lambda store: davit(store, "--stacked"),
    "containerd-erofs": lambda store: containerd(store, "erofs"),
    "containerd-overlayfs": lambda store: containerd(store, "overlayfs"),
    "microsandbox": microsandbox,
}


def layer(name: str, noise_bytes: int) -> str:
    """Writes a gzip layer whose content follows from its name, and returns the file."""
    files = {"server": random.Random(name).randbytes(noise_bytes)}
    files |= {f"m{number}.py": f"module {number} of {name}\n".encode() for number in range(20)}
    with tarfile.open(f"{name}.tgz", "w:gz", compresslevel=1) as archive:
        for file, content in files.items():
            entry = tarfile.TarInfo(f"{name.split('-')[0]}/{file}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return f"{name}.tgz"


def append(base: str, tag: str, files: list[str]) -> str:
    image = f"{base.rpartition(':')[0]}:{tag}"
    run(["crane", "append", "--insecure", "-b", base, "-t", image, *(f"--new_layer={file}" for file in files)])
    return image


def push_base(name: str, address: str) -> str:
    if name != "thirty":
        return images.push(name, address)
    more = [layer(f"part{number}", (1 + number * 5 % 12) << 20) for number in range(25)]
    return append(images.push("build", address), "thirty", more)


@contextlib.contextmanager
def file_system(kind: str) -> Iterator[Path]:
    """A folder on a new XFS, or on the file system of /var/tmp."""
    folder = Path(kind).resolve()
    folder.mkdir()
    if kind == "xfs":
        run(f"truncate -s 40G xfs.img; mkfs.xfs -q xfs.img; mount -o loop xfs.img {folder}")
        run(f"losetup --direct-io=on $(findmnt -no SOURCE {folder})")
    try:
        yield folder
    finally:
        if kind == "xfs":
            run(f"umount {folder}; rm xfs.img")
        shutil.rmtree(folder)


def used_megabytes(folder: Path) -> float:
    """du counts a reflinked block twice, so a file system of our own is asked instead."""
    if folder.is_mount():
        return shutil.disk_usage(folder).used / 1e6
    return int(run(["du", "-sxB1", folder]).split()[0]) / 1e6


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def pull_each(tool: str, kind: str, references: list[str]) -> list[Cost]:
    """Pulls the references in turn into one empty store."""
    costs = []
    with file_system(kind) as folder, TOOLS[tool](folder / "store") as pull:
        for reference in references:
            os.sync()
            before = used_megabytes(folder)
            start = time.perf_counter()
            run(pull(reference))
            run(["sync", "-f", folder])
            costs.append(Cost(time.perf_counter() - start, used_megabytes(folder) - before))
    return costs


def median(costs: list[Cost]) -> str:
    seconds = statistics.median(cost.seconds for cost in costs)
    return f"{seconds:.2f} s, {statistics.median(cost.megabytes for cost in costs):,.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", nargs="+", default=["build", "thirty"], choices=[*images.NAMES, "thirty"])
    parser.add_argument("--tools", nargs="+", default=list(TOOLS), choices=TOOLS)
    parser.add_argument("--on", nargs="+", default=["native", "xfs"], choices=["native", "xfs"])
    parser.add_argument("--releases", type=int, default=20, help="at least 2; twenty flat disks take 26 GB on ext4")
    parser.add_argument("--rounds", type=int, default=3, help="later rounds stop after the first release")
    options = parser.parse_args()
    if options.releases < 2:
        parser.error("--releases must be at least 2")
    run([REPO / "tools/apt-install", "xfsprogs"])

    with workspace() as folder, registry2(folder / "registry") as (address, _):
        for name in options.images:
            base = push_base(name, address)
            tops = [layer(f"app-{number}", 1 << 20) for number in range(options.releases)]
            references = [base, *(append(base, f"{name}-{number}", [top]) for number, top in enumerate(tops))]
            for kind in options.on:
                runs: dict[str, list[list[Cost]]] = {tool: [] for tool in options.tools}
                for number in range(options.rounds):
                    for tool, costs in runs.items():
                        costs.append(pull_each(tool, kind, references[:2] if number else references))
                heading = [f"`{name}` on {kind}", "Cold", "A layer appended", "The top layer replaced"]
                rows = [
                    (
                        tool,
                        median([each[0] for each in costs]),
                        median([each[1] for each in costs]),
                        median(costs[0][2:]),
                        f"{sum(cost.megabytes for cost in costs[0]):,.0f} MB",
                    )
                    for tool, costs in runs.items()
                ]
                table([*heading, f"With {options.releases} releases"], rows)


if __name__ == "__main__":
    main()

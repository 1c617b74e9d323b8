"""Times `davit run` up to the hypervisor's start, and davit's init beside the example's shell init under QEMU's emulation.

Needs root, for tools/bench-images and tools/setup/guests.
"""

import argparse
import json
import os
import statistics
import subprocess
import time
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from harness import REPO, run, table, workspace

IMAGE = "oci:images:slim"
BOOT_ARGS = "console=ttyS0 reboot=k panic=-1 quiet mitigations=off no_timer_check cryptomgr.notests"
EXAMPLE_MODULES = "virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci virtio_blk overlay"


def time_to_hypervisor(kernel: Path) -> float:
    """From before davit's own start to its log line for the hypervisor, which here is `false`. In milliseconds."""
    command = ["davit", "run", IMAGE, "--key", "cosign.pub", "--kernel", str(kernel), "--accel", "tcg", "--json", "-vv"]
    environment = os.environ | {"PATH": f"{Path('no-qemu').resolve()}:{os.environ['PATH']}"}
    start = time.time()
    done = subprocess.run([*command, "--", "true"], env=environment, capture_output=True, text=True, check=False)
    for line in map(json.loads, done.stderr.splitlines()):
        if line.get("message", "").startswith("starting ") and "qemu-system" in line["message"]:
            return (datetime.fromisoformat(line["timestamp"]).timestamp() - start) * 1000
    raise SystemExit(done.stderr)


def uptime_in(output: str) -> float:
    """The guest's clock when the workload ran, which counts from the kernel's start. In milliseconds."""
    return next(float(line.split()[0]) for line in output.splitlines() if line[:1].isdigit()) * 1000


def qemu_command(instance: str, kernel: Path, init_flags: Sequence[str]) -> list[str]:
    """Gives QEMU what an instance's Firecracker config says."""
    create = ["davit", "instance", "create", instance, "--spec", "spec.json", "--firecracker-config", "-"]
    config = json.loads(run([*create, "--kernel", kernel, "--boot-args", BOOT_ARGS, *init_flags]))
    source = config["boot-source"]
    command = ["qemu-system-x86_64", "-accel", "tcg", "-cpu", "max,la57=off", "-m", "512", "-nodefaults", "-no-reboot"]
    command += ["-display", "none", "-serial", "stdio", "-kernel", source["kernel_image_path"]]
    command += ["-initrd", source["initrd_path"], "-append", source["boot_args"]]
    for drive in config["drives"]:
        read_only = "on" if drive["is_read_only"] else "off"
        command += ["-drive", f"file={drive['path_on_host']},format=raw,if=virtio,readonly={read_only}"]
    return command


def row(name: str, values: Sequence[float]) -> list[str]:
    return [name, *(f"{value:.1f}" for value in (statistics.median(values), min(values), max(values)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=40)
    parser.add_argument("--boots", type=int, default=5, help="1 is quick")
    args = parser.parse_args()
    guests = Path(run([REPO / "tools/setup/guests"])).parent
    kernel = guests / "bookworm/vmlinuz"

    with workspace():
        run(["davit", "copy", f"oci:{run([REPO / 'tools/bench-images'])}:slim", IMAGE])
        run(f"davit keygen; davit sign {IMAGE} --key cosign.key")
        run("mkdir no-qemu; ln -s /bin/false no-qemu/qemu-system-x86_64")
        time_to_hypervisor(kernel)  # This one builds the disks and the initramfs.
        rows = [row("davit's share of a cached, signed run", [time_to_hypervisor(kernel) for _ in range(args.starts)])]

        digest = json.loads(run(f"davit resolve {IMAGE} --json"))["manifests"][0]["digest"]
        image = {"ref": "oci:images", "resolved_digest": digest}
        Path("spec.json").write_text(
            json.dumps({"image": image, "davit": {"process": {"cmd": ["cat", "/proc/uptime"]}}})
        )
        modules = [next((guests / "bookworm/modules/kernel").rglob(f"{name}.ko")) for name in EXAMPLE_MODULES.split()]
        run([REPO / "examples/initramfs/build", guests / "bin/busybox", "initrd", *modules])

        boots = {
            "the example's shell init": qemu_command("example", kernel, ["--initrd", "initrd"]),
            "--builtin-init": qemu_command("builtin", kernel, ["--builtin-init"]),
            "davit run": [
                "davit",
                "run",
                IMAGE,
                "--kernel",
                str(kernel),
                "--accel",
                "tcg",
                "--",
                "cat",
                "/proc/uptime",
            ],
        }
        uptimes: dict[str, list[float]] = {name: [] for name in boots}
        for _ in range(args.boots):
            for name, command in boots.items():
                uptimes[name].append(uptime_in(run(command)))
        rows += [row(f"Kernel start to workload, {name}", values) for name, values in uptimes.items()]
        table(["Step", "Median, ms", "Best", "Worst"], rows)


if __name__ == "__main__":
    main()

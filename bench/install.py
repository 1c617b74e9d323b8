"""Times a cold `davit install` of a package of about 100 MB beside cosign verify, oras pull and tar.

The package is pushed by oras to registry:2 on loopback, and signed by cosign. It holds real programs, the peers' own,
and with --small-files also Python's standard library, as an agent that brings its runtime would.
"""

import argparse
import shutil
import sysconfig
from pathlib import Path

from harness import REPO, Command, peak_mib, registry2, run, side_by_side, table, workspace

PROGRAMS = ["cosign", "crane", "oras", "notation", "skopeo", "umoci", "docker-registry"]
SIZE = 100_000_000
TYPES = {"tar.gz": "tar+gzip", "zip": "zip"}
DAVIT = "davit install --key"


def gather(tree: Path, small_files: bool) -> None:
    """Adds programs until the tree compresses to about SIZE."""
    (tree / "bin").mkdir(parents=True)
    packed = 0
    if small_files:
        leave_out = shutil.ignore_patterns("site-packages", "test", "*.a")
        shutil.copytree(sysconfig.get_path("stdlib"), tree / "lib", symlinks=True, ignore=leave_out)
        packed = int(run(f"tar -c {tree} | igzip -c | wc -c"))
    source = Path(run([REPO / "tools/peers"])).parent / "root/usr/bin"
    for number, name in enumerate(PROGRAMS * 3):
        size = int(run(f"igzip -c {source / name} | wc -c"))
        if packed + size <= SIZE * 1.1:
            shutil.copy(source / name, tree / "bin" / f"{name}-{number}")
            packed += size


def publish(reference: str, archive: str, kind: str) -> None:
    layer = f"{archive}:application/vnd.newrelic.agent.content.v1.{TYPES[kind]}"
    run(["oras", "push", "--plain-http", "--annotation", "com.newrelic.artifact.type=package", reference, layer])
    run(f"cosign sign -y --key cosign.key --signing-config sc.json --trusted-root tr.json {reference}")


def contenders(reference: str, archive: str, kind: str) -> dict[str, Command]:
    tool, unpack = (
        ("unzip", f"unzip -q out/{archive} -d out") if kind == "zip" else ("tar", f"tar -xf out/{archive} -C out")
    )
    peers = (
        f"cosign verify --key cosign.pub --trusted-root tr.json --insecure-ignore-tlog {reference}; "
        f"oras pull --plain-http -o out {reference}; {unpack}; rm out/{archive}"
    )
    return {
        f"cosign verify, oras pull, {tool} (nothing synced)": peers,
        f"cosign verify, oras pull, {tool}, sync": f"{peers}; sync -f out",
        DAVIT: [
            "davit",
            "--root",
            "out",
            "install",
            reference,
            "--agent",
            "a",
            "--package",
            "p",
            "--key",
            "cosign.pub",
        ],
    }


def reset() -> None:
    shutil.rmtree("out", ignore_errors=True)
    Path("out").mkdir()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--format", choices=TYPES, default="tar.gz")
    parser.add_argument("--small-files", action="store_true")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    run([REPO / "tools/apt-install", "time", "zip", "unzip"])
    with workspace() as folder, registry2(folder / "registry") as (address, _):
        gather(Path("tree"), options.small_files)
        reference, archive = f"{address}/agent:1", f"agent.{options.format}"
        run(f"cd tree; zip -qry ../{archive} ." if options.format == "zip" else f"tar -czf {archive} -C tree .")
        run("cosign generate-key-pair; cosign trusted-root create --out tr.json")
        services = " ".join(f"--no-default-{service}" for service in ["fulcio", "rekor", "oidc", "tsa"])
        run(f"cosign signing-config create {services} --out sc.json")
        publish(reference, archive, options.format)

        commands = contenders(reference, archive, options.format)
        timings = side_by_side(commands, options.rounds, reset)
        files = [path.lstat().st_size for path in Path("tree").rglob("*") if not path.is_dir()]
        what = f"{Path(archive).stat().st_size / 1e6:.0f} MB {options.format}, {len(files)} files, {sum(files) / 1e6:.0f} MB"
        rows = []
        for name, timing in timings.items():
            reset()
            rows.append(
                (name, timing, f"{timing.median / timings[DAVIT].median:.2f}", f"{peak_mib(commands[name]):.0f}")
            )
        table([what, "Seconds", "Times davit's", "Peak MiB"], rows)
        run("diff -r --no-dereference tree out/packages/a/stored_packages/p/current/")
        again = side_by_side({DAVIT: commands[DAVIT]}, options.rounds, lambda: None)[DAVIT]
        print(f"Installing it again, which verifies the signature and every file: {again} seconds")


if __name__ == "__main__":
    main()

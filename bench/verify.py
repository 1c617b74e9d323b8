"""Times `verify` with a key, whole process, beside cosign's: one image on registry:2, signed by cosign in each format.

The target is at least four times cosign's speed.
"""

import tarfile
from pathlib import Path

from harness import Command, peak_mib, registry2, run, side_by_side, table, workspace

ROUNDS = 30

# For each format, the flags with which cosign signs and verifies it and contacts nothing but the registry.
FORMATS = {
    "bundle": (
        ["--signing-config", "sc.json", "--trusted-root", "tr.json"],
        ["--trusted-root", "tr.json"],
    ),
    "simple": (
        ["--use-signing-config=false", "--new-bundle-format=false", "--tlog-upload=false"],
        ["--new-bundle-format=false"],
    ),
}


def prepare() -> None:
    """Writes a key pair, the empty service lists that keep cosign offline, and a layer."""
    services = [f"--no-default-{service}" for service in ("fulcio", "rekor", "oidc", "tsa")]
    run(["cosign", "signing-config", "create", *services, "--out", "sc.json"])
    run(["cosign", "trusted-root", "create", "--out", "tr.json"])
    run(["cosign", "generate-key-pair"])
    with tarfile.open("layer.tar", "w") as layer:
        layer.add("cosign.pub")


def measure(registry: str, name: str) -> list[str]:
    signing, verifying = FORMATS[name]
    image = f"{registry}/{name}:v1"
    run(["crane", "append", "--new_layer", "layer.tar", "--new_tag", image])
    run(["cosign", "sign", "--yes", "--key", "cosign.key", *signing, image])
    commands: dict[str, Command] = {
        "cosign": ["cosign", "verify", "--key", "cosign.pub", "--insecure-ignore-tlog", *verifying, image],
        "davit": ["davit", "verify", "--key", "cosign.pub", image],
    }
    # This also brings both programs into the page cache.
    memory = [f"{peak_mib(command):.0f}" for command in commands.values()]
    timings = side_by_side(commands, ROUNDS, lambda: None)
    ratio = timings["cosign"].median / timings["davit"].median
    return [name, *map(str, timings.values()), f"{ratio:.1f}", *memory]


def main() -> None:
    with workspace(), registry2(Path("registry")) as (registry, _):
        prepare()
        heading = [
            "Format",
            "cosign, s",
            "davit, s",
            "Times as fast",
            "cosign, MiB",
            "davit, MiB",
        ]
        table(heading, [measure(registry, name) for name in FORMATS])


if __name__ == "__main__":
    main()

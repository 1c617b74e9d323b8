"""`davit copy` beside crane and skopeo, on the `build` image, with registry:2 on loopback."""

import shutil
import sys
from pathlib import Path

from harness import REPO, Command, peak_mib, registry2, run, side_by_side, table, workspace

ROUNDS = 5
SKOPEO = "skopeo --insecure-policy copy --quiet --preserve-digests --src-tls-verify=false --dest-tls-verify=false"


def cases(layout: str, full: str, empty: str) -> dict[str, dict[str, Command]]:
    """By the name of the case, each tool's command. crane pushes only a layout that holds one image."""

    def between(source: str, target: str) -> dict[str, Command]:
        return {
            "davit": f"davit copy --quiet {source} {target}",
            "crane": f"crane copy {source} {target}",
            "skopeo": f"{SKOPEO} docker://{source} docker://{target}",
        }

    source, target = f"{full}/app:build", f"{empty}/app:build"
    return {
        "registry to registry": between(source, target),
        "registry to layout": {
            "davit": f"davit copy --quiet {source} oci:out:build",
            # davit syncs what it writes to a layout; the next row times crane without.
            "crane": f"crane pull --format oci {source} out && sync --file-system out",
            "crane, not synced": f"crane pull --format oci {source} out",
            "skopeo": f"{SKOPEO} docker://{source} oci:out:build",
        },
        "layout to registry": {
            "davit": f"davit copy --quiet oci:{layout}:build {target}",
            "crane": f"crane push {layout} {target}",
            "skopeo": f"{SKOPEO} oci:{layout}:build docker://{target}",
        },
        "already there": between(source, f"{full}/again:build"),
    }


def main() -> None:
    """Arguments, if any, name the cases to run."""
    with workspace() as folder, registry2(folder / "full") as (full, _):
        run(f"davit copy --quiet oci:{run([REPO / 'tools/bench-images'])}:build oci:one")
        for name in ["app", "again"]:
            run(f"davit copy --quiet oci:one:build {full}/{name}")

        def reset() -> None:
            for path in ["out", "empty"]:
                shutil.rmtree(Path(path), ignore_errors=True)

        rows = []
        # With no cache of descriptors, a registry whose folder is removed is empty again.
        with registry2(folder / "empty", cache=False) as (empty, _):
            for case, commands in cases("one", full, empty).items():
                if sys.argv[1:] and case not in sys.argv[1:]:
                    continue
                for tool, timing in side_by_side(commands, ROUNDS, reset).items():
                    reset()
                    rows.append([case, tool, timing, f"{peak_mib(commands[tool]):.0f}"])
        table(["Copy", "Tool", f"Seconds, median of {ROUNDS} (range)", "Peak MiB"], rows)


if __name__ == "__main__":
    main()

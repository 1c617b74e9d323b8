"""What the benchmarks share: the release build, the peers, servers on loopback, and timing side by side."""

import contextlib
import os
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

REPO = Path(__file__).resolve().parent.parent
Command = str | Sequence[str | Path]
"""A list of arguments, or a line for bash."""


def argv(command: Command) -> list[str]:
    return ["bash", "-euo", "pipefail", "-c", command] if isinstance(command, str) else [str(word) for word in command]


def run(command: Command) -> str:
    """Runs it to its end, and returns its stdout. A failure ends the benchmark."""
    done = subprocess.run(argv(command), capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)
    if done.returncode:
        raise SystemExit(f"{command} failed with status {done.returncode}:\n{done.stderr[-2000:]}")
    return done.stdout.strip()


@contextlib.contextmanager
def workspace() -> Iterator[Path]:
    """Puts the peers and a release build of davit ($DAVIT, or a fresh one) on PATH, and works in an empty folder."""
    if "DAVIT" not in os.environ:
        subprocess.run(["cargo", "build", "--release", "--locked", "-p", "davit"], cwd=REPO, check=True)
    davit = Path(os.environ.get("DAVIT", REPO / "target/release/davit")).resolve()
    os.environ["PATH"] = f"{davit.parent}:{run([REPO / 'tools/peers'])}:{os.environ['PATH']}"
    # /var/tmp is on a real disk, where /tmp may be in memory.
    with tempfile.TemporaryDirectory(prefix="davit-bench-", dir="/var/tmp") as folder, contextlib.chdir(folder):
        os.environ.update(DAVIT_ROOT=f"{folder}/root", DAVIT_CONFIG="/dev/null", COSIGN_PASSWORD="bench")
        yield Path(folder)


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def serving(command: Command, address: str) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a server for as long as the block, from the moment that it takes connections."""
    host, port = address.split(":")
    with subprocess.Popen(argv(command), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(600):
                with contextlib.suppress(OSError), socket.create_connection((host, int(port))):
                    break
                time.sleep(0.05)
            else:
                raise SystemExit(f"{command} did not start")
            yield server
        finally:
            server.kill()


@contextlib.contextmanager
def registry2(storage: Path, cache: bool = True) -> Iterator[tuple[str, int]]:
    """registry:2 on a folder. Gives its address and process id."""
    address, config = free_address(), storage.with_suffix(".yml")
    caching = "  cache: {blobdescriptor: inmemory}\n" if cache else ""
    config.write_text(
        "version: 0.1\nlog: {level: error, accesslog: {disabled: true}}\n"
        f"storage:\n{caching}  filesystem: {{rootdirectory: {storage.resolve()}}}\n"
        f"http: {{addr: '{address}'}}\n"
    )
    with serving(["env", "OTEL_TRACES_EXPORTER=none", "docker-registry", "serve", config], address) as server:
        yield address, server.pid


def resident_mib(pid: int, field: str = "VmHWM") -> float:
    """The peak (VmHWM) or present (VmRSS) resident memory of a running process."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


@dataclass(frozen=True)
class Timing:
    seconds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        return f"{self.median:.3f} ({min(self.seconds):.3f} to {max(self.seconds):.3f})"


def side_by_side(commands: Mapping[str, Command], rounds: int, reset: Callable[[], object]) -> dict[str, Timing]:
    """Times whole processes in turn, so that drift hits all alike. `reset` and a sync come before each, untimed."""
    timings = {name: Timing([]) for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            reset()
            os.sync()
            start = time.perf_counter()
            run(command)
            timings[name].seconds.append(time.perf_counter() - start)
    return timings


def peak_mib(command: Command) -> float:
    """The peak resident memory of the command's largest process. GNU time is small; a child of Python is not."""
    with tempfile.NamedTemporaryFile("r") as report:
        run(["/usr/bin/time", "--format=%M", f"--output={report.name}", *argv(command)])
        return int(report.read()) / 1024


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table."""
    for row in [heading, ["---"] * len(heading), *rows]:
        print("| " + " | ".join(str(cell) for cell in row) + " |", flush=True)
    print()

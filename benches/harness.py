"""What the benchmarks share: processes, rings, readings from /proc, and tables."""

import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self, TypeVar

PATIENCE_SECONDS = 30.0
CORES = sorted(os.sched_getaffinity(0))

T = TypeVar("T")


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """Polls until `probe` gives a value. An OSError counts as "not yet"."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    cause = None
    while time.monotonic() < deadline:
        try:
            if (value := probe()) is not None:
                return value
        except OSError as error:
            cause = error
        time.sleep(0.01)
    raise TimeoutError(f"waited for {what}") from cause


def keep_off_proxy_core() -> None:
    """Pins this process, and all that it starts, to the cores but the last."""
    os.sched_setaffinity(0, CORES[:-1] or CORES)


@contextmanager
def on_proxy_core() -> Iterator[None]:
    """What starts within has the last core."""
    others = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES[-1:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, others)


def free_port() -> int:
    """A loopback port that was free a moment ago."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def program(name: str) -> str:
    """The path of a program. Servers live in sbin, which not every PATH has."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        raise SystemExit(f"{name} is missing; run tests/install-tools.sh")
    return path


def get(url: str | urllib.request.Request) -> bytes:
    """The body of a response, which goes through no HTTP proxy."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=PATIENCE_SECONDS) as response:
        return bytes(response.read())


class Process:
    """A running program, with its output in a file."""

    def __init__(self, command: Sequence[str | Path], log: Path) -> None:
        self._log = log
        with log.open("wb") as sink:
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink
            )
        self.pid = self._child.pid

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def wait_for_port(self, port: int) -> None:
        def accepts() -> bool:
            self._require_running()
            with socket.create_connection(("127.0.0.1", port)):
                return True

        wait_for(f"port {port}", accepts)

    def address(self, listener: str) -> str:
        """Where one of hashring's listeners (admin, lookup, http, ...) is bound."""

        def logged() -> str | None:
            self._require_running()
            found = re.search(rf"listener={listener} address=(\S+)\n", self.log())
            return found[1] if found else None

        return wait_for(f"the {listener} listener", logged)

    def port(self, listener: str) -> int:
        return int(self.address(listener).rpartition(":")[2])

    def cpu_seconds(self) -> float:
        """User and system time so far, with that of its children, such as workers."""
        nanoseconds = sum(
            int(stat.read_text().split()[0])
            for folder in self._family()
            for stat in folder.glob("task/*/schedstat")
        )
        return nanoseconds / 1e9

    def resident_mib(self) -> float:
        """Resident memory now, with that of its children."""
        return self._memory_mib("VmRSS")

    def peak_resident_mib(self) -> float:
        """The most resident memory so far, with that of its children."""
        return self._memory_mib("VmHWM")

    def reset_peak(self) -> None:
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")

    def stop(self) -> None:
        self._child.terminate()
        try:
            self._child.wait(timeout=5)
        except subprocess.TimeoutExpired:
            self._child.kill()
            self._child.wait()

    def _require_running(self) -> None:
        if self._child.poll() is not None:
            raise RuntimeError(f"{self._child.args!r} ended:\n{self.log()}")

    def _family(self) -> list[Path]:
        family = [Path(f"/proc/{self.pid}")]
        for stat in Path("/proc").glob("[0-9]*/stat"):
            try:
                parent = int(stat.read_text().rpartition(")")[2].split()[1])
            except OSError:
                continue  # It ended meanwhile.
            if parent == self.pid:
                family.append(stat.parent)
        return family

    def _memory_mib(self, field: str) -> float:
        statuses = "".join((folder / "status").read_text() for folder in self._family())
        return sum(map(int, re.findall(rf"{field}:\s+(\d+) kB", statuses))) / 1024


class Lab(ExitStack):
    """A temporary folder and processes, all gone at the end of a `with` block."""

    def __init__(self, binary: str | Path) -> None:
        super().__init__()
        self.binary = Path(binary).resolve()
        self._started = 0

    def __enter__(self) -> Self:
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        return self

    def start(self, *command: str | Path, port: int | None = None) -> Process:
        """Starts a program and, given a port, waits until it listens there."""
        self._started += 1
        process = Process(command, self.folder / f"{self._started}.log")
        self.callback(process.stop)
        if port is not None:
            process.wait_for_port(port)
        return process

    def build_ring(self, spec: Mapping[str, object], name: str = "ring") -> Path:
        """Writes the ring.json of a spec. Building a name again moves its ring on."""
        path = self.folder / f"{name}.json"
        manifest = {
            "apiVersion": "hashring.dev/v1alpha1",
            "kind": "HashRing",
            "metadata": {"name": name},
            "spec": spec,
        }
        previous = ["--from", str(path)] if path.exists() else []
        ring = subprocess.check_output(
            [str(self.binary), "build", "-f", "-", *previous],
            input=json.dumps(manifest).encode(),
        )
        staged = path.with_suffix(".next")
        staged.write_bytes(ring)
        staged.replace(path)
        return path

    def start_sidecar(self, ring: Path, *flags: str) -> Process:
        """Starts a sidecar on free ports and waits until it is ready."""
        ports = ["--listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0"]
        sidecar = self.start(
            self.binary, "sidecar", "--ring-file", ring, *ports, *flags
        )
        url = f"http://{sidecar.address('admin')}/readyz"
        wait_for("the sidecar to be ready", lambda: get(url))
        return sidecar


def members(ports: Iterable[int], zones: int = 1) -> list[dict[str, str]]:
    """Members m0, m1, ... on loopback ports, dealt over zones."""
    return [
        {
            "name": f"m{index}",
            "address": f"127.0.0.1:{port}",
            "zone": f"z{index % zones}",
        }
        for index, port in enumerate(ports)
    ]


def machine() -> str:
    """The hardware and its load, to print beside any figure."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = model[1] if model else os.uname().machine
    return f"{name}, {os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table that also lines up as plain text."""
    lines = [list(headings), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines
    )

"""The memcached and Redis proxies beside twemproxy.

Each proxy has one thread, a core to itself, and the same three servers. Clients run a
closed loop of nine gets to each set, over 10,000 keys with 100-byte values. The proxies take turns: a figure
is the median of a proxy's runs, and a ratio is the median over pairs of adjacent runs.
"""

import argparse
import json
import os
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from statistics import median

from harness import (
    Lab,
    Process,
    free_port,
    keep_off_proxy_core,
    machine,
    members,
    on_proxy_core,
    program,
    table,
)

SERVERS = 3
# Connections, and how many requests each sends before it reads.
LOADS = [(1, 1), (50, 1), (50, 16)]
# A title, a field of Run, and how many decimals to show.
FIGURES = [
    (
        "CPU time per request in µs (target: a ratio of 0.8, or 0.35 at depth 16)",
        "cpu_microseconds",
        2,
    ),
    ("p99 round trip in µs (target: a ratio of 1)", "p99_microseconds", 0),
    ("Requests per second", "per_second", 0),
]


@dataclass
class Proxy:
    process: Process
    port: int


@dataclass
class Run:
    cpu_microseconds: float
    p99_microseconds: float
    per_second: float


@dataclass
class Generator:
    """The load generator, set to one protocol."""

    binary: Path
    protocol: str

    def fill(self, proxy: Proxy) -> None:
        self._run(proxy, "-fill")

    def measure(self, proxy: Proxy, load: tuple[int, int], seconds: float) -> Run:
        flags = f"-connections={load[0]}", f"-depth={load[1]}", f"-duration={seconds}s"
        before = proxy.process.cpu_seconds()
        result = json.loads(self._run(proxy, *flags))
        cpu_seconds = proxy.process.cpu_seconds() - before
        return Run(
            cpu_microseconds=1e6 * cpu_seconds / result["requests"],
            p99_microseconds=1e6 * result["p99_seconds"],
            per_second=result["requests"] / seconds,
        )

    def _run(self, proxy: Proxy, *flags: str) -> bytes:
        target = f"-protocol={self.protocol}", f"-port={proxy.port}"
        return subprocess.check_output(
            [self.binary, *target, *flags], env=os.environ | {"GOMAXPROCS": "1"}
        )


def build_generator(folder: Path) -> Path:
    source = Path(__file__).with_suffix("") / "load.go"
    subprocess.run([program("go"), "build", "-o", folder / "load", source], check=True)
    return folder / "load"


def start_server(lab: Lab, protocol: str) -> int:
    port = free_port()
    if protocol == "memcached":
        flags = ["-l127.0.0.1", f"-p{port}", "-unobody", "-t1", "-m1024", "-I128m"]
        lab.start(program("memcached"), *flags, port=port)
    else:
        flags = ["--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        lab.start(program("redis-server"), *flags, port=port)
    return port


def start_hashring(lab: Lab, protocol: str, servers: list[int], *flags: str) -> Proxy:
    ring = lab.build_ring({"members": members(servers)}, name=protocol)
    listen = f"--{protocol}-listen=127.0.0.1:0"
    sidecar = lab.start_sidecar(ring, "--threads=1", listen, *flags)
    return Proxy(sidecar, sidecar.port(protocol))


def start_twemproxy(lab: Lab, protocol: str, servers: list[int]) -> Proxy:
    port = free_port()
    lines = [
        "pool:",
        f"  listen: 127.0.0.1:{port}",
        f"  redis: {str(protocol == 'redis').lower()}",
        "  timeout: 1000",
        "  servers:",
        *(f"    - 127.0.0.1:{server}:1" for server in servers),
    ]
    config = lab.folder / f"{protocol}.yml"
    config.write_text("\n".join(lines) + "\n")
    stats = "--stats-addr=127.0.0.1", f"--stats-port={free_port()}"
    process = lab.start(program("nutcracker"), "-c", config, *stats, port=port)
    return Proxy(process, port)


def compare(
    pairs: list[tuple[Run, Run]], figure: Callable[[Run], float], digits: int
) -> list[str]:
    """hashring's figure, twemproxy's, and their ratio with its range."""
    ratios = [figure(ours) / figure(theirs) for ours, theirs in pairs]
    return [
        *(
            f"{median(map(figure, runs)):,.{digits}f}"
            for runs in zip(*pairs, strict=True)
        ),
        f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
    ]


def alternate(
    measure: Callable[[Proxy], Run], ours: Proxy, theirs: Proxy, rounds: int
) -> list[tuple[Run, Run]]:
    """Pairs of runs, with each proxy going first as often as the other."""
    pairs = []
    for index in range(rounds):
        step = -1 if index % 2 else 1
        runs = [measure(proxy) for proxy in [ours, theirs][::step]][::step]
        pairs.append((runs[0], runs[1]))
    return pairs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of hashring")
    parser.add_argument("--quick", action="store_true", help="fewer and shorter runs")
    parser.add_argument("--flag", action="append", default=[], help="for the sidecar")
    options = parser.parse_args()
    rounds, seconds = (2, 0.5) if options.quick else (24, 0.5)
    keep_off_proxy_core()
    print(f"## Cache proxies\n\n{machine()}. {rounds} pairs of {seconds} s runs.")

    results: dict[tuple[str, int, int], list[tuple[Run, Run]]] = {}
    memory = []
    for protocol in ("memcached", "redis"):
        with Lab(options.binary) as lab:
            generator = Generator(build_generator(lab.folder), protocol)
            servers = [start_server(lab, protocol) for _ in range(SERVERS)]
            with on_proxy_core():
                ours = start_hashring(lab, protocol, servers, *options.flag)
                theirs = start_twemproxy(lab, protocol, servers)
            # They place keys differently, so each stores its own.
            generator.fill(ours)
            generator.fill(theirs)
            for load in LOADS:
                measure = partial(generator.measure, load=load, seconds=seconds)
                results[protocol, *load] = alternate(measure, ours, theirs, rounds)
            peaks = [proxy.process.peak_resident_mib() for proxy in (ours, theirs)]
            memory.append([protocol, *(f"{peak:.1f}" for peak in peaks)])

    headings = ["protocol", "clients", "depth", "hashring", "twemproxy", "ratio"]
    for title, field, digits in FIGURES:
        figure = attrgetter(field)
        rows = (
            [*case, *compare(pairs, figure, digits)] for case, pairs in results.items()
        )
        print(f"\n{title}:\n\n{table(headings, rows)}")
    print("\nPeak resident memory in MiB (target: under 25):\n")
    print(table(["protocol", "hashring", "twemproxy"], memory))


if __name__ == "__main__":
    main()

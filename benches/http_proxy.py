"""The HTTP proxy beside nginx and HAProxy: CPU, latency, memory and bounded loads.

Each proxy has one worker and a core to itself, and hashes the same key over the same
members. The peers have their plain configuration, which adds none of our six headers.
"""

import argparse
import asyncio
import http.client
import json
import math
import random
import re
import socket
import subprocess
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from statistics import median

from harness import (
    PATIENCE_SECONDS,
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

CONNECTIONS = 64
BALANCE_FACTOR = 125
MIB = 1 << 20

WRK_SCRIPT = """
local requests, turn = {}, 0
function init(arguments)
  for key in io.lines(arguments[1]) do
    requests[#requests + 1] = wrk.format("GET", "/", {["X-Key"] = key})
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
function done(summary, latency)
  local e = summary.errors
  print(string.format("[%d, %d, %d, %d]", summary.requests, summary.duration,
    latency:percentile(99), e.connect + e.read + e.write + e.status))
end
"""


class Kind(Enum):
    HTTP = "HTTP/1.1"
    TLS = "HTTP/1.1, with TLS to members"
    GRPC = "gRPC"


@dataclass(frozen=True)
class Proxy:
    name: str
    process: Process
    port: int


@dataclass(frozen=True)
class Run:
    cpu_microseconds: float
    p99_milliseconds: float
    per_second: float


def label(name: str, factor: int) -> str:
    return name + (f", factor {factor}" if factor else "")


def run_nginx(lab: Lab, port: int, settings: str) -> Process:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = " ".join(f"{kind}_temp_path tmp;" for kind in kinds)
    config = lab.folder / f"nginx-{port}.conf"
    config.write_text(f"""
        daemon off; master_process off; pid {port}.pid;
        events {{ worker_connections 4096; }}
        http {{ access_log off; keepalive_requests 1000000000; {scratch} {settings} }}
    """)
    return lab.start(
        program("nginx"), "-e", "stderr", "-p", lab.folder, "-c", config, port=port
    )


def start_nginx(lab: Lab, ports: Sequence[int], kind: Kind = Kind.HTTP) -> Proxy:
    port = free_port()
    servers = " ".join(f"server 127.0.0.1:{member};" for member in ports)
    key, listen, forward = {
        Kind.HTTP: ("$http_x_key", "", "proxy_pass http://ring"),
        Kind.TLS: ("$http_x_key", "", "proxy_pass https://ring"),
        Kind.GRPC: ("$arg_k", "http2", "grpc_pass grpc://ring"),
    }[kind]
    settings = f"""
        upstream ring {{
            hash {key} consistent; {servers}
            keepalive 512; keepalive_requests 1000000000;
        }}
        server {{
            listen 127.0.0.1:{port} {listen};
            client_max_body_size 0; proxy_request_buffering off;
            proxy_max_temp_file_size 0; proxy_ssl_protocols TLSv1.3;
            proxy_http_version 1.1; proxy_set_header Connection "";
            location / {{ {forward}; }}
        }}
    """
    with on_proxy_core():
        process = run_nginx(lab, port, settings)
    return Proxy("nginx", process, port)


def start_haproxy(
    lab: Lab, ports: Sequence[int], kind: Kind = Kind.HTTP, factor: int = 0
) -> Proxy:
    port = free_port()
    key, listen, forward = {
        Kind.HTTP: ("hdr(x-key)", "", ""),
        Kind.TLS: ("hdr(x-key)", "", "ssl verify none"),
        Kind.GRPC: ("url_param k", "proto h2", "proto h2"),
    }[kind]
    servers = "\n".join(
        f"server m{index} 127.0.0.1:{member} {forward}"
        for index, member in enumerate(ports)
    )
    config = lab.folder / f"haproxy-{port}.cfg"
    config.write_text(f"""
        global
            nbthread 1
            maxconn 1024
        listen ring
            mode http
            bind 127.0.0.1:{port} {listen}
            timeout connect 2s
            timeout client 60s
            timeout server 60s
            http-reuse always
            default-server pool-purge-delay 1m
            balance {key}
            hash-type consistent
            hash-balance-factor {factor}
            {servers}
""")
    with on_proxy_core():
        process = lab.start(program("haproxy"), "-db", "-f", config, port=port)
    return Proxy(label("HAProxy", factor), process, port)


def start_hashring(
    lab: Lab, ports: Sequence[int], kind: Kind = Kind.HTTP, factor: int = 0
) -> Proxy:
    ring = lab.build_ring({"members": members(ports)})
    key = "query:k" if kind == Kind.GRPC else "header:x-key"
    flags = ["--threads=1", "--http-listen=127.0.0.1:0", f"--http-key={key}"]
    # As long as the peers keep theirs, so that no run begins with handshakes.
    flags += ["--http-pool-timeout=1m"]
    flags += [f"--balance-factor={factor}"] if factor else []
    if kind == Kind.TLS:
        flags += ["--member-tls", f"--member-ca-file={lab.folder}/member.crt"]
    with on_proxy_core():
        process = lab.start_sidecar(ring, *flags)
    return Proxy(label("hashring", factor), process, process.port("http"))


def start_members(lab: Lab, kind: Kind) -> list[int]:
    ports = [free_port() for _ in range(4)]
    if kind == Kind.GRPC:
        # Unlike nginx, it reads a request to its end before it answers, as gRPC does.
        (lab.folder / "call.grpc").write_bytes(b"\0\0\0\0\x5f" + bytes(95))
        (lab.folder / "types").write_text("application/grpc grpc\n")
        flags = ["--no-tls", "-a127.0.0.1", f"-d{lab.folder}", "--no-content-length"]
        flags += [f"--mime-types-file={lab.folder}/types", "--trailer=grpc-status: 0"]
        for port in ports:
            lab.start(program("nghttpd"), *flags, str(port), port=port)
        return ports
    mode = "ssl" if kind == Kind.TLS else ""
    settings = "ssl_protocols TLSv1.3; ssl_certificate member.crt; ssl_certificate_key member.key;"
    request = """req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=member
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE
        -keyout member.key -out member.crt"""
    subprocess.run(
        [program("openssl"), *request.split()],
        cwd=lab.folder,
        check=True,
        capture_output=True,
    )
    listen = " ".join(f"listen 127.0.0.1:{port} {mode};" for port in ports)
    run_nginx(
        lab, ports[-1], f"server {{ {listen} {settings} return 200 {'x' * 100}; }}"
    )
    return ports


def load_grpc(lab: Lab, proxy: Proxy, keys: Sequence[str], seconds: int) -> Run:
    """Unary calls, on channels of eight streams."""
    uris, message, log = (lab.folder / name for name in ("uris", "message", "calls"))
    uris.write_text(
        "".join(f"http://127.0.0.1:{proxy.port}/call.grpc?k={key}\n" for key in keys)
    )
    message.write_bytes(b"\0\0\0\0\x14" + bytes(20))
    log.unlink(missing_ok=True)
    flags = [
        f"-c{CONNECTIONS // 8}",
        "-m8",
        f"-D{seconds}",
        f"-i{uris}",
        f"-d{message}",
    ]
    flags += ["-Hcontent-type: application/grpc", "-Hte: trailers", f"--log-file={log}"]
    before = proxy.process.cpu_seconds()
    output = subprocess.check_output([program("h2load"), *flags], text=True)
    cpu = proxy.process.cpu_seconds() - before
    # The proxy's own errors have no body.
    counts = re.search(r"(\d+) succeeded, 0 failed.*\((\d+)\) data", output, re.DOTALL)
    if not counts or not 0 < 100 * int(counts[1]) <= int(counts[2]):
        raise SystemExit(f"{proxy.name}: {output}")
    times = sorted(int(line.split()[2]) for line in log.read_text().splitlines())
    return Run(
        cpu * 1e6 / len(times),
        times[len(times) * 99 // 100] / 1e3,
        len(times) / seconds,
    )


def load(lab: Lab, proxy: Proxy, keys: Sequence[str], seconds: int) -> Run:
    script, key_file = lab.folder / "wrk.lua", lab.folder / "keys"
    script.write_text(WRK_SCRIPT)
    key_file.write_text("\n".join(keys))
    flags = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", f"-s{script}"]
    url = f"http://127.0.0.1:{proxy.port}/"
    before = proxy.process.cpu_seconds()
    output = subprocess.check_output([program("wrk"), *flags, url, "--", str(key_file)])
    cpu = proxy.process.cpu_seconds() - before
    requests, microseconds, p99, errors = json.loads(output.splitlines()[-1])
    if errors or not requests:
        raise SystemExit(f"{proxy.name}: {errors} errors in {requests} requests")
    return Run(cpu * 1e6 / requests, p99 / 1e3, requests * 1e6 / microseconds)


def small_requests(lab: Lab, kind: Kind, rounds: int, seconds: int) -> str:
    ports = start_members(lab, kind)
    peers = [start_nginx(lab, ports, kind), start_haproxy(lab, ports, kind)]
    factors = (0, BALANCE_FACTOR) if kind == Kind.HTTP else (0,)
    proxies = [
        *(start_hashring(lab, ports, kind, factor) for factor in factors),
        *peers,
    ]
    measure = load_grpc if kind == Kind.GRPC else load
    keys = [f"user:{number}" for number in range(10_000)]

    runs: dict[Proxy, list[Run]] = {proxy: [] for proxy in proxies}
    for proxy in proxies:
        measure(lab, proxy, keys, 1)
    for turn in range(rounds):
        for proxy in reversed(proxies) if turn % 2 else proxies:
            runs[proxy].append(measure(lab, proxy, keys, seconds))

    cpu = {proxy: [run.cpu_microseconds for run in runs[proxy]] for proxy in proxies}
    p99 = {
        proxy: median(run.p99_milliseconds for run in runs[proxy]) for proxy in proxies
    }

    def cpu_ratio(proxy: Proxy) -> str:
        """Taken within each round, so that a drift in the machine's speed cancels."""
        best = min((cpu[rival] for rival in peers), key=median)
        ratios = [own / rival for own, rival in zip(cpu[proxy], best, strict=True)]
        return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"

    def row(proxy: Proxy) -> list[str]:
        return [
            proxy.name,
            f"{median(cpu[proxy]):.1f}",
            cpu_ratio(proxy),
            f"{p99[proxy]:.2f}",
            f"{p99[proxy] / min(p99[peer] for peer in peers):.2f}",
            f"{median(run.per_second for run in runs[proxy]):,.0f}",
            f"{proxy.process.peak_resident_mib():.1f}",
        ]

    headings = [
        "Proxy",
        "CPU µs/request",
        "× better peer",
        "p99 ms",
        "× better peer",
        "Requests/s",
        "Peak MiB",
    ]
    return (
        f"{kind.value}: 100-byte responses from {len(ports)} members, {CONNECTIONS} at once; "
        f"medians of {rounds} alternating runs of {seconds} s.\n\n"
        + table(headings, map(row, proxies))
    )


def serve_transfers(listener: socket.socket, mebibytes: int) -> None:
    """Takes one large request and gives a response as large."""
    connection, _ = listener.accept()
    with connection, connection.makefile("rb") as reader:
        while reader.readline().strip():
            pass
        for _ in range(mebibytes):
            reader.read(MIB)
        connection.sendall(
            b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % (mebibytes * MIB)
        )
        for _ in range(mebibytes):
            connection.sendall(bytes(MIB))


def transfer(proxy: Proxy, mebibytes: int) -> list[float]:
    """Uploads and downloads. Gives the resident memory at each sixteenth of each way."""
    resident = []

    def steps() -> Iterator[bytes]:
        for step in range(1, mebibytes + 1):
            yield bytes(MIB)
            if step % (mebibytes // 16) == 0:
                resident.append(proxy.process.resident_mib())

    client = http.client.HTTPConnection("127.0.0.1", proxy.port, PATIENCE_SECONDS)
    client.request(
        "PUT", "/", steps(), {"X-Key": "k", "Content-Length": str(mebibytes * MIB)}
    )
    response = client.getresponse()
    if not all(response.read(MIB) == expected for expected in steps()):
        raise SystemExit(f"{proxy.name}: status {response.status}, or a wrong body")
    client.close()
    return resident


def large_bodies(lab: Lab, mebibytes: int) -> str:
    listener = lab.enter_context(socket.create_server(("127.0.0.1", 0)))
    results = []
    for start in (start_hashring, start_nginx, start_haproxy):
        proxy = start(lab, [listener.getsockname()[1]])
        threading.Thread(
            target=serve_transfers, args=(listener, mebibytes), daemon=True
        ).start()
        idle, before = proxy.process.resident_mib(), proxy.process.cpu_seconds()
        resident = transfer(proxy, mebibytes)
        cpu = (proxy.process.cpu_seconds() - before) * 1024 / (2 * mebibytes)
        results.append((proxy.name, cpu, [idle, resident[0], max(resident)]))

    best = min(cpu for _, cpu, _ in results[1:])
    headings = [
        "Proxy",
        "CPU s/GiB",
        "× better peer",
        "MiB idle",
        f"MiB after {mebibytes // 16} MiB",
        "MiB at most",
    ]
    rows = (
        [name, f"{cpu:.2f}", f"{cpu / best:.2f}", *(f"{mib:.1f}" for mib in memory)]
        for name, cpu, memory in results
    )
    return f"One request of {mebibytes} MiB and a response as large.\n\n" + table(
        headings, rows
    )


class SlowMembers:
    """Members that take a fixed time over each request, and measure their own load."""

    COUNT = 16
    SECONDS = 0.02

    def __init__(self, lab: Lab) -> None:
        self.peak = 0
        self.served: defaultdict[bytes, Counter[int]] = defaultdict(Counter)
        self._in_flight = Counter[int]()
        self._listeners = [
            lab.enter_context(socket.create_server(("127.0.0.1", 0)))
            for _ in range(self.COUNT)
        ]
        self.ports = [listener.getsockname()[1] for listener in self._listeners]

    async def during(
        self, lab: Lab, proxy: Proxy, keys: Sequence[str], seconds: int
    ) -> None:
        for listener in self._listeners:
            await asyncio.start_server(self._serve, sock=listener)
        await asyncio.to_thread(load, lab, proxy, keys, seconds)
        proxy.process.stop()
        await asyncio.wait(asyncio.all_tasks(), timeout=5 * self.SECONDS)

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        port = writer.get_extra_info("sockname")[1]
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            while head := await reader.readuntil(b"\r\n\r\n"):
                self.served[head.lower().partition(b"x-key:")[2].split()[0]][port] += 1
                self._in_flight[port] += 1
                self.peak = max(self.peak, self._in_flight[port])
                await asyncio.sleep(self.SECONDS)
                self._in_flight[port] -= 1
                writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")


def skewed_keys(lab: Lab, seconds: int) -> str:
    ranks = range(1, 10_001)
    drawn = random.Random(1).choices(ranks, [rank**-1.2 for rank in ranks], k=50_000)
    keys = [f"user:{rank}" for rank in drawn]
    mean = CONNECTIONS / SlowMembers.COUNT
    rows = []
    for factor in (0, BALANCE_FACTOR):
        for start in (start_hashring, start_haproxy):
            fleet = SlowMembers(lab)
            proxy = start(lab, fleet.ports, factor=factor)
            asyncio.run(fleet.during(lab, proxy, keys, seconds))
            by_member = sum(fleet.served.values(), Counter[int]())
            together = sum(max(counts.values()) for counts in fleet.served.values())
            rows.append(
                [
                    proxy.name,
                    str(fleet.peak),
                    f"{fleet.peak / mean:.2f}",
                    f"{max(by_member.values()) / by_member.total():.1%}",
                    f"{together / by_member.total():.1%}",
                ]
            )
    headings = [
        "Proxy",
        "Peak in flight on a member",
        "× mean",
        "Busiest member's requests",
        "On the key's usual member",
    ]
    return (
        f"Zipf keys (s = 1.2, the first has {drawn.count(1) / len(drawn):.0%}), "
        f"{SlowMembers.COUNT} members that take {SlowMembers.SECONDS * 1000:.0f} ms, "
        f"{CONNECTIONS} connections, {seconds} s. "
        f"Factor {BALANCE_FACTOR} allows {math.ceil(mean * BALANCE_FACTOR / 100)}.\n\n"
        + table(headings, rows)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of hashring")
    parser.add_argument("--quick", action="store_true", help="fewer and shorter runs")
    arguments = parser.parse_args()
    rounds, seconds, mebibytes = (2, 1, 128) if arguments.quick else (11, 2, 1024)
    keep_off_proxy_core()

    print(f"## HTTP proxy\n\n{machine()}\n", flush=True)
    for kind in Kind:
        with Lab(arguments.binary) as lab:
            print(small_requests(lab, kind, rounds, seconds), end="\n\n", flush=True)
    with Lab(arguments.binary) as lab:
        print(large_bodies(lab, mebibytes), end="\n\n", flush=True)
    with Lab(arguments.binary) as lab:
        print(skewed_keys(lab, seconds))


if __name__ == "__main__":
    main()

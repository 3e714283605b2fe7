"""The sidecar's peak resident memory under loads that would take far more than its limit.

One process takes a protocol's loads in turn, so that what one leaves behind counts
against the next. Meanwhile a bystander makes a small request every 10 ms.
"""

import argparse
import json
import socket
import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cache_proxy import start_server
from harness import (
    PATIENCE_SECONDS,
    Lab,
    Process,
    free_port,
    get,
    machine,
    members,
    table,
)
from http_proxy import run_nginx

MIB = 1 << 20
LIMIT_MIB = 128

Outcomes = Counter[str]
Row = list[str]


@dataclass
class Client:
    """One connection. Each call says how its request fared."""

    protocol: str
    port: int

    def __post_init__(self) -> None:
        self.socket = socket.create_connection(
            ("127.0.0.1", self.port), PATIENCE_SECONDS
        )
        self.reader = self.socket.makefile("rb")

    def close(self) -> None:
        self.reader.close()
        self.socket.close()

    def ask(self, key: str) -> bytes:
        if self.protocol == "http":
            return b"GET /%s HTTP/1.1\r\nhost: a\r\n\r\n" % key.encode()
        return b"get %s\r\n" % key.encode()

    def store(self, key: str, size: int) -> bytes:
        if self.protocol == "memcached":
            head = b"set %s 0 0 %d\r\n" % (key.encode(), size)
        else:
            head = b"*3\r\n$3\r\nSET\r\n$%d\r\n%s\r\n$%d\r\n" % (
                len(key),
                key.encode(),
                size,
            )
        return head + bytes(size) + b"\r\n"

    def call(self, request: bytes) -> str:
        try:
            self.socket.sendall(request)
            return self.reply()
        except ConnectionError:
            return "closed"

    def reply(self) -> str:
        line = self.reader.readline()
        if line.startswith(b"HTTP"):
            fields = b"".join(iter(self.reader.readline, b"\r\n")).lower()
            self.reader.read(int(fields.partition(b"content-length:")[2].split()[0]))
            return "served" if b" 200 " in line else "refused"
        if line.startswith(b"VALUE"):
            self.reader.read(int(line.split()[3]) + len(b"\r\nEND\r\n"))
        elif line.startswith(b"$") and line != b"$-1\r\n":
            self.reader.read(int(line[1:]) + 2)
        return (
            "refused" if b"--memory-limit" in line else "served" if line else "closed"
        )


Connect = Callable[[], Client]


def write_and_read(
    connect: Connect, clients: int, mebibytes: int, rounds: int
) -> Outcomes:
    def run(index: int) -> list[str]:
        client, key = connect(), f"value{index % 4}"
        requests = [client.store(key, mebibytes * MIB), client.ask(key)] * rounds
        outcomes = list(map(client.call, requests))
        client.close()
        return outcomes

    with ThreadPoolExecutor(clients) as threads:
        return sum(map(Counter, threads.map(run, range(clients))), Outcomes())


def never_read(connect: Connect, clients: int) -> Outcomes:
    """Its outcomes are those of one more client, which does read the same value."""
    with ExitStack() as stack:
        reader = connect()
        stack.callback(reader.close)
        if reader.protocol != "http":
            reader.call(reader.store("large", MIB))
        for client in [connect() for _ in range(clients)]:
            stack.callback(client.close)
            client.socket.sendall(client.ask("large") * 100)
        time.sleep(1)
        return Outcomes(reader.call(reader.ask("large")) for _ in range(50))


def pipeline(connect: Connect, megabytes: int) -> Outcomes:
    client, rounds = connect(), megabytes * 100
    client.socket.sendall((client.store("a", 10_000) + client.ask("a")) * rounds)
    outcomes = Outcomes(client.reply() for _ in range(2 * rounds))
    client.close()
    return outcomes


def get_many(connect: Connect, keys: int) -> Outcomes:
    """One request for values of 7 kB, from all members."""
    client, names = connect(), [f"many{index % 100}" for index in range(keys)]
    for name in names[:100]:
        client.call(client.store(name, 7000))
    if client.protocol == "memcached":
        client.socket.sendall(client.ask(" ".join(names)))
    else:
        bulks = "".join(f"${len(word)}\r\n{word}\r\n" for word in ["MGET", *names])
        client.socket.sendall(f"*{1 + keys}\r\n{bulks}".encode())
    outcome = client.reply()
    client.close()
    return Outcomes([outcome])


def measure(
    title: str,
    sidecar: Process,
    load: Callable[[], Outcomes],
    bystander: Callable[[], str],
) -> Row:
    done, waits, seen = threading.Event(), [0.0], Outcomes()

    def stand_by() -> None:
        while not done.wait(0.01):
            started = time.monotonic()
            seen[bystander()] += 1
            waits.append(time.monotonic() - started)

    sidecar.reset_peak()
    thread = threading.Thread(target=stand_by)
    thread.start()
    try:
        outcomes = load()
    finally:
        done.set()
        thread.join()
    return [
        title,
        f"{sidecar.peak_resident_mib():.0f}",
        ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items())),
        f"{seen.total() - seen['served']} of {seen.total()}",
        f"{max(waits) * 1000:.0f}",
    ]


def start(lab: Lab, spec: dict[str, object], limit: int, *flags: str) -> Process:
    return lab.start_sidecar(lab.build_ring(spec), f"--memory-limit={limit}MiB", *flags)


def caches(lab: Lab, limit: int, protocol: str) -> Iterator[Row]:
    spec: dict[str, object] = {
        "members": members(start_server(lab, protocol) for _ in range(2))
    }
    sidecar = start(
        lab, spec, limit, f"--{protocol}-listen=127.0.0.1:0", "--cache-timeout=10s"
    )
    connect = partial(Client, protocol, sidecar.port(protocol))
    small = connect()
    for title, load in [
        ("100 clients, values of 4 MiB", partial(write_and_read, connect, 100, 4, 2)),
        ("200 clients that do not read", partial(never_read, connect, 200)),
        ("A pipeline of 50 MB", partial(pipeline, connect, 50)),
        ("A pipeline of 200 MB", partial(pipeline, connect, 200)),
        ("4 clients, values of 60 MiB", partial(write_and_read, connect, 4, 60, 1)),
        ("One read of 10,000 values of 7 kB", partial(get_many, connect, 10_000)),
        ("A value of 120 MiB", partial(write_and_read, connect, 1, 120, 1)),
    ]:
        yield measure(
            f"{protocol}: {title}",
            sidecar,
            load,
            lambda: small.call(small.ask("small")),
        )


def http(lab: Lab, limit: int, protocol: str, clients: int) -> Iterator[Row]:
    (lab.folder / "large").write_bytes(bytes(8 * MIB))
    (lab.folder / "small").write_bytes(bytes(100))
    port = free_port()
    listen = f"127.0.0.1:{port} backlog=4096 {'http2' * (protocol == 'http2')}"
    run_nginx(lab, port, f"server {{ listen {listen}; root .; }}")
    sidecar = start(
        lab,
        {"members": members([port])},
        limit,
        "--http-listen=127.0.0.1:0",
        "--http-key=path",
        f"--http-member-protocol={protocol}",
    )
    connect = partial(Client, "http", sidecar.port("http"))
    small, load = connect(), partial(never_read, connect, clients)
    yield measure(
        f"http, {protocol} to members: {clients:,} clients that do not read",
        sidecar,
        load,
        lambda: small.call(small.ask("small")),
    )


def lookups(lab: Lab, limit: int, algorithm: str) -> Iterator[Row]:
    spec = {
        "members": members(range(1, 2001), 3),
        "algorithm": algorithm,
        "replicationFactor": 3,
    }
    sidecar = start(lab, spec, limit, "--threads=1")
    api = f"http://{sidecar.address('lookup')}/v1"
    batch = json.dumps({"keys": [f"{index:01000}" for index in range(10_000)]}).encode()
    title, request = {
        "Classic": ("all ranges", urllib.request.Request(f"{api}/ranges")),
        "Rendezvous": ("10,000 keys", urllib.request.Request(f"{api}/lookup", batch)),
    }[algorithm]

    def served(request: str | urllib.request.Request) -> str:
        return "served" if get(request) else "closed"

    probe = partial(served, f"http://{sidecar.address('admin')}/healthz")
    yield measure(
        f"{algorithm} ring of 2,000: {title}",
        sidecar,
        lambda: Outcomes([served(request)]),
        probe,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of hashring")
    parser.add_argument("--limit", type=int, default=LIMIT_MIB, help="in MiB")
    arguments = parser.parse_args()
    parts: list[Callable[[Lab, int], Iterator[Row]]] = [
        partial(caches, protocol="memcached"),
        partial(caches, protocol="redis"),
        partial(http, protocol="auto", clients=1900),
        partial(http, protocol="http2", clients=900),
        partial(lookups, algorithm="Classic"),
        partial(lookups, algorithm="Rendezvous"),
    ]
    rows: list[Row] = []
    for part in parts:
        with Lab(arguments.binary) as lab:
            rows += part(lab, arguments.limit)
    headings = [
        "Load",
        "Peak MiB",
        "Its requests",
        "Bystander's failures",
        "Its longest wait, ms",
    ]
    print(f"## Memory, with a limit of {arguments.limit} MiB\n\n{machine()}\n")
    print(table(headings, rows))


if __name__ == "__main__":
    main()

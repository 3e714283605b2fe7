"""A replicated key-value store that loses nothing while its ring changes.

Run one in each pod of a StatefulSet, beside `hashring sidecar`, under a HashRing
with `rebalance.mode: Acknowledged`. Any pod serves any key:

    PUT /kv/KEY[?version=N]    the highest version wins; the default is the clock
    GET /kv/KEY

The contract with the ring has four parts, numbered below. The rest is a plain store.
"""

import argparse
import json
import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs, quote, unquote, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

Json = Any
Row = tuple[str, str, int, str]  # key, position, version, value

# A request acts on the ring that it started with, so its duration counts as lag.
# `rebalance.interval` must exceed this plus the lag of the sidecar.
REQUEST_SECONDS = 1.0
PAGE_ROWS = 200
MAX_BODY_BYTES = 1 << 20
FAILURES = (OSError, HTTPException, ValueError)

direct = build_opener(ProxyHandler({}))
log = logging.getLogger("kv")


class Unavailable(OSError):
    """Too few members answered in time."""


def call(
    address: str | None, path: str, body: Json = None, seconds: float = REQUEST_SECONDS
) -> Json:
    if address is None:
        raise Unavailable("the member has no pod")
    data = None if body is None else json.dumps(body).encode()
    request = Request(
        f"http://{address}{path}", data, {"Content-Type": "application/json"}
    )
    with direct.open(request, timeout=seconds) as response:
        return json.load(response)


def sortable(position: str) -> str:
    """Positions are 64-bit and may be signed, which is more than SQLite's integers hold."""
    return f"{int(position) + 2**63:020}"


class Disk:
    def __init__(self, path: str) -> None:
        self.lock = threading.Lock()
        self.db = sqlite3.connect(path, check_same_thread=False)
        self.db.executescript(
            "PRAGMA journal_mode = WAL;"
            "CREATE TABLE IF NOT EXISTS kv (key TEXT PRIMARY KEY, position TEXT, version INTEGER, value TEXT);"
            "CREATE INDEX IF NOT EXISTS by_position ON kv (position, key);"
        )

    def merge(self, rows: list[Row]) -> None:
        """A copy can arrive after a newer write, so the version decides, not the order."""
        with self.lock, self.db:
            self.db.executemany(
                "INSERT INTO kv VALUES (?, ?, ?, ?) ON CONFLICT (key) DO UPDATE"
                " SET version = excluded.version, value = excluded.value WHERE excluded.version > version",
                rows,
            )

    def get(self, key: str) -> list[Row]:
        with self.lock:
            return self.db.execute("SELECT * FROM kv WHERE key = ?", (key,)).fetchall()

    def page(self, after: list[str], last: str) -> list[Row]:
        with self.lock:
            query = "SELECT * FROM kv WHERE (position, key) > (?, ?) AND position <= ? ORDER BY position, key LIMIT ?"
            return self.db.execute(query, (*after, last, PAGE_ROWS)).fetchall()

    def delete(self, spans: list[Json]) -> None:
        bounds = [(sortable(span["first"]), sortable(span["last"])) for span in spans]
        with self.lock, self.db:
            self.db.executemany("DELETE FROM kv WHERE position BETWEEN ? AND ?", bounds)


class Store:
    def __init__(self, name: str, sidecar: str, disk: Disk, copy_rate: int) -> None:
        self.name, self.sidecar, self.disk, self.copy_rate = (
            name,
            sidecar,
            disk,
            copy_rate,
        )
        self.pool = ThreadPoolExecutor(64)

    def ask(
        self, members: list[Json], needed: int, path: str, body: Json, started: float
    ) -> list[Json]:
        """The first `needed` answers. The other requests still run."""
        requests = [
            self.pool.submit(call, member["address"], path, body) for member in members
        ]
        answers = []
        for request in as_completed(requests):
            if request.exception() is None:
                answers.append(request.result())
            if len(answers) == needed and time.monotonic() - started < REQUEST_SECONDS:
                return answers
        raise Unavailable(
            f"fewer than {needed} of {len(members)} replicas answered in time"
        )

    def lookup(self, key: str) -> Json:
        return call(self.sidecar, f"/v1/lookup?key={quote(key, safe='')}")

    # 1. Write to `writeReplicas`, and wait for `writeQuorum` of them.
    def put(self, key: str, version: int, value: str) -> None:
        started, route = time.monotonic(), self.lookup(key)
        row = (key, sortable(route["position"]), version, value)
        self.ask(
            route["writeReplicas"],
            route["writeQuorum"],
            "/replica/merge",
            [row],
            started,
        )

    # 2. Read from `replicas`, and take the newest of `quorum` answers.
    def get(self, key: str) -> str | None:
        started, route = time.monotonic(), self.lookup(key)
        answers = self.ask(
            route["replicas"], route["quorum"], "/replica/get", key, started
        )
        rows: list[Row] = [row for answer in answers for row in answer]
        return max(rows, key=lambda row: row[2])[3] if rows else None

    def follow_handoffs(self) -> None:
        """One loop does both duties, so that a delete can never overtake a later fetch."""
        confirmed = released = None
        while True:
            try:
                duties = call(self.sidecar, f"/v1/handoffs?member={quote(self.name)}")
                # 3. Fetch all that is listed, and only then confirm.
                if duties["id"] not in (None, confirmed):
                    for transfer in duties["fetch"]:
                        self.fetch(transfer)
                    call(
                        self.sidecar,
                        "/v1/handoffs/confirm",
                        {"member": self.name, "id": duties["id"]},
                        15,
                    )
                    confirmed = duties["id"]
                    log.info("confirmed handoff %s", confirmed)
                # 4. Delete nothing but what is released.
                if duties != released:
                    self.disk.delete(duties["release"])
                    released = duties
            except FAILURES as error:
                log.warning("will try the handoff again: %s", error)
            time.sleep(0.25)

    def fetch(self, transfer: Json) -> None:
        """The giver's copy is enough. Without it, the copies of a quorum are."""
        copy = partial(
            self.copy, sortable(transfer["first"]), sortable(transfer["last"])
        )
        if transfer["from"] and copy(transfer["from"]):
            return
        if sum(map(copy, transfer["sources"])) < transfer["quorum"]:
            raise Unavailable(
                f"neither the giver nor a quorum has range {transfer['first']}"
            )

    def copy(self, first: str, last: str, source: Json) -> bool:
        after = [first, ""]
        try:
            while rows := call(
                source["address"], "/replica/page", {"after": after, "last": last}, 15
            ):
                self.disk.merge(rows)
                after = [rows[-1][1], rows[-1][0]]
                # Copying must leave the bandwidth to live traffic.
                time.sleep(len(json.dumps(rows)) / self.copy_rate)
        except FAILURES:
            return False
        return True


class Handler(BaseHTTPRequestHandler):
    store: Store

    def answer(self, work: Callable[[], Json]) -> None:
        try:
            status, result = 200, work()
        except (ValueError, KeyError, OverflowError) as error:
            status, result = 400, {"error": f"bad request: {error}"}
        except FAILURES as error:
            status, result = 503, {"error": str(error)}
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(result).encode())

    def body(self) -> str:
        length = int(self.headers["Content-Length"] or 0)
        if not 0 <= length <= MAX_BODY_BYTES:
            raise ValueError(f"a body may have {MAX_BODY_BYTES} bytes at most")
        return self.rfile.read(length).decode()

    def key(self) -> str:
        prefix, _, key = urlsplit(self.path).path.partition("/kv/")
        if prefix or not key:
            raise ValueError("the path must be /kv/KEY")
        return unquote(key)

    def do_GET(self) -> None:
        self.answer(lambda: {"value": self.store.get(self.key())})

    def do_PUT(self) -> None:
        version = parse_qs(urlsplit(self.path).query).get(
            "version", [str(time.time_ns())]
        )[0]
        self.answer(lambda: self.store.put(self.key(), int(version), self.body()))

    def do_POST(self) -> None:
        """What the members ask of each other."""
        disk = self.store.disk
        routes: dict[str, Callable[[Json], Json]] = {
            "/replica/merge": disk.merge,
            "/replica/get": disk.get,
            "/replica/page": lambda query: disk.page(query["after"], query["last"]),
        }
        self.answer(lambda: routes[self.path](json.loads(self.body())))

    def log_message(self, *_: object) -> None:
        """Requests are not logged."""


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--name", required=True, help="this member's name, which is its pod's"
    )
    parser.add_argument("--data", required=True, help="the SQLite file")
    parser.add_argument(
        "--listen",
        default="127.0.0.1:8080",
        help="the pod's address and the Service's port",
    )
    parser.add_argument("--sidecar", default="127.0.0.1:7070")
    parser.add_argument(
        "--copy-rate", type=int, default=10_000_000, help="bytes per second"
    )
    options = parser.parse_args()
    if options.copy_rate < 1:
        parser.error("--copy-rate must be positive")

    logging.basicConfig(level=logging.INFO)
    Handler.store = Store(
        options.name, options.sidecar, Disk(options.data), options.copy_rate
    )
    threading.Thread(target=Handler.store.follow_handoffs, daemon=True).start()
    host, _, port = options.listen.rpartition(":")
    ThreadingHTTPServer.request_queue_size = 128
    ThreadingHTTPServer((host, int(port)), Handler).serve_forever()


if __name__ == "__main__":
    main()

"""A replicated key-value store that loses nothing while its ring changes.

Run one in each pod of a StatefulSet, beside `hashring sidecar`, under a HashRing
with `rebalance.mode` Fenced or Acknowledged. Any pod serves any key:

    PUT /kv/KEY[?version=N]    the highest version wins; the default is the clock
    GET /kv/KEY

The contract with the ring has six parts, numbered below as in docs/stores.md.
The rest is a plain store.
"""

import argparse
import json
import logging
import secrets
import socket
import sqlite3
import threading
import time
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import parse_qs, quote, unquote, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

Json = Any
Row = tuple[str, str, int, str]  # key, position, version, value

# A request acts on the ring that it started with, so its duration counts as lag.
# In Acknowledged mode, `rebalance.interval` must exceed this plus the sidecar's lag.
REQUEST_SECONDS = 1.0
POLL_SECONDS = 0.1
RECONFIRM_SECONDS = 5.0
PAGE_ROWS = 200
MAX_BODY_BYTES = 1 << 20
FAILURES = (OSError, HTTPException, ValueError)

direct = build_opener(ProxyHandler({}))
log = logging.getLogger("kv")


class Unavailable(OSError):
    """Too few members answered in time."""


class Refused(Exception):
    """The fence forbids a request. The argument says why."""


class Stamp(NamedTuple):
    """By which ring a request was routed, and to whom."""

    epoch: int | None
    member: str


def call(
    address: str | None,
    path: str,
    body: Json = None,
    seconds: float = REQUEST_SECONDS,
    headers: dict[str, str] | None = None,
) -> Json:
    if address is None:
        raise Unavailable("the member has no pod")
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json", **(headers or {})}
    request = Request(f"http://{address}{path}", data, headers)
    with direct.open(request, timeout=seconds) as response:
        return json.load(response)


# 5. Send the ring's epoch and the member's name with each request.
def call_member(
    member: Json, epoch: int | None, path: str, body: Json, seconds: float
) -> Json:
    headers = {"x-hashring-member": quote(member["name"])}
    if epoch is not None:
        headers["x-hashring-epoch"] = str(epoch)
    return call(member["address"], path, body, seconds, headers)


def sortable(position: str) -> str:
    """Positions are 64-bit and may be signed, which is more than SQLite's integers hold."""
    return f"{int(position) + 2**63:020}"


class Disk:
    """One lock covers the fence and the data, so no request slips past a new fence."""

    def __init__(self, path: str, name: str) -> None:
        self.lock = threading.RLock()
        self.db = sqlite3.connect(path, check_same_thread=False)
        self.db.executescript(
            "PRAGMA journal_mode = WAL;"
            "CREATE TABLE IF NOT EXISTS kv (key TEXT PRIMARY KEY, position TEXT, version INTEGER, value TEXT);"
            "CREATE INDEX IF NOT EXISTS by_position ON kv (position, key);"
            "CREATE TABLE IF NOT EXISTS fence (id INTEGER PRIMARY KEY, json TEXT);"
        )
        stored = self.db.execute("SELECT json FROM fence").fetchone()
        new = {"member": name, "storage": secrets.token_hex(8)}
        self.fence: Json = json.loads(stored[0]) if stored else new
        if self.fence["member"] != name:
            raise SystemExit(f"{path} belongs to {self.fence['member']}, not {name}")

    def set_fence(self, fence: Json) -> None:
        with self.lock:
            with self.db:
                query = "REPLACE INTO fence VALUES (0, ?)"
                self.db.execute(query, (json.dumps(fence),))
            self.fence = fence

    # 6. Check each request against the stored fence.
    def check(self, stamp: Stamp, access: str, position: str) -> None:
        fence = self.fence
        required = fence.get("required", True)
        if stamp.member != fence["member"] and (required or stamp.member):
            raise Refused("misdirected")
        if not required:
            return
        epoch, followed = stamp.epoch or 0, fence.get("epoch") or 0
        ranges = fence.get("ranges", [])
        index = bisect_left(ranges, position, key=lambda span: sortable(span["last"]))
        span = ranges[index] if index < len(ranges) else None
        if access == "copy" and epoch > followed:
            raise Refused("not-ready")
        if span is None or sortable(span["first"]) > position:
            raise Refused("not-ready" if epoch >= followed else "stale")
        if epoch < (1 if access == "copy" else span["oldest"]):
            raise Refused("stale")
        if access == "read" and span["oldestRead"] is None:
            raise Refused("not-ready")
        if access == "read" and epoch < span["oldestRead"]:
            raise Refused("stale")

    def merge(self, rows: list[Row]) -> None:
        """A copy can arrive after a newer write, so the version decides, not the order."""
        with self.lock, self.db:
            self.db.executemany(
                "INSERT INTO kv VALUES (?, ?, ?, ?) ON CONFLICT (key) DO UPDATE"
                " SET version = excluded.version, value = excluded.value WHERE excluded.version > version",
                rows,
            )

    def put(self, stamp: Stamp, row: Row) -> None:
        with self.lock:
            self.check(stamp, "write", row[1])
            self.merge([row])

    def get(self, stamp: Stamp, query: Json) -> list[Row]:
        with self.lock:
            self.check(stamp, "read", query["position"])
            select = "SELECT * FROM kv WHERE key = ?"
            return self.db.execute(select, (query["key"],)).fetchall()

    def page(self, stamp: Stamp, query: Json) -> list[Row]:
        with self.lock:
            self.check(stamp, "copy", query["after"][0])
            select = "SELECT * FROM kv WHERE (position, key) > (?, ?) AND position <= ? ORDER BY position, key LIMIT ?"
            bounds = (*query["after"], query["last"], PAGE_ROWS)
            return self.db.execute(select, bounds).fetchall()

    def delete(self, spans: list[Json]) -> None:
        bounds = [(sortable(span["first"]), sortable(span["last"])) for span in spans]
        with self.lock, self.db:
            self.db.executemany("DELETE FROM kv WHERE position BETWEEN ? AND ?", bounds)


class Router:
    """Serves clients from whichever members hold their keys."""

    def __init__(self, sidecar: str) -> None:
        self.sidecar, self.pool = sidecar, ThreadPoolExecutor(64)

    # 1. Write to `writeReplicas`, and wait for `writeQuorum` of them.
    def put(self, key: str, version: int, value: str) -> None:
        def row(position: str) -> Row:
            return key, position, version, value

        self.ask(key, "writeReplicas", "writeQuorum", "/replica/put", row)

    # 2. Read from `replicas`, and take the newest of `quorum` answers.
    def get(self, key: str) -> str | None:
        def query(position: str) -> Json:
            return {"key": key, "position": position}

        answers = self.ask(key, "replicas", "quorum", "/replica/get", query)
        rows: list[Row] = [row for answer in answers for row in answer]
        return max(rows, key=lambda row: row[2])[3] if rows else None

    def ask(
        self,
        key: str,
        members: str,
        quorum: str,
        path: str,
        body: Callable[[str], Json],
    ) -> list[Json]:
        """The first answers that make a quorum. After a refusal it looks the key up again."""
        deadline = time.monotonic() + REQUEST_SECONDS
        while True:
            route = call(self.sidecar, f"/v1/lookup?key={quote(key, safe='')}")
            message = (path, body(sortable(route["position"])), REQUEST_SECONDS)
            requests = [
                self.pool.submit(call_member, member, route.get("epoch"), *message)
                for member in route[members]
            ]
            answers, refused = [], False
            for request in as_completed(requests):
                error = request.exception()
                refused |= isinstance(error, HTTPError) and error.code == 421
                if error is None:
                    answers.append(request.result())
                if len(answers) == route[quorum] and time.monotonic() < deadline:
                    return answers
            if not refused or time.monotonic() + POLL_SECONDS > deadline:
                how = "accepted the ring" if refused else "answered in time"
                raise Unavailable(f"fewer than {route[quorum]} replicas {how}")
            time.sleep(POLL_SECONDS)


class Follower:
    """Does what the ring asks of this member, in one loop, so that a delete can never
    overtake a later fetch."""

    def __init__(self, name: str, sidecar: str, disk: Disk, copy_rate: int) -> None:
        self.name, self.sidecar = name, sidecar
        self.disk, self.copy_rate = disk, copy_rate
        self.fetched: str | None = None

    def run(self) -> None:
        done, done_at = None, 0.0
        while True:
            try:
                duties = self.duties()
                # A confirmation can be overtaken by an older one, so it is repeated.
                if duties != done or time.monotonic() > done_at + RECONFIRM_SECONDS:
                    self.follow(duties)
                    done, done_at = duties, time.monotonic()
            except FAILURES as error:
                log.warning("will try again: %s", error)
            time.sleep(POLL_SECONDS)

    def duties(self) -> Json:
        """Empty for a pod that is not a member."""
        try:
            return call(self.sidecar, f"/v1/handoffs?member={quote(self.name)}")
        except HTTPError as error:
            if error.code != 404:
                raise
            return {}

    def follow(self, duties: Json) -> None:
        fence = self.next_fence()
        if fence != self.disk.fence:
            self.disk.set_fence(fence)
        if fence.get("confirm"):
            self.confirm({"storage": fence["storage"], "epoch": fence["epoch"]})
        # The sidecar may have started again with an old ring.
        if not duties or duties.get("epoch") != fence.get("epoch"):
            return
        # 4. Delete nothing but what is released.
        self.disk.delete(duties["release"])
        # 3. Fetch all that is listed, and only then confirm.
        if duties["id"] is not None:
            if duties["id"] != self.fetched:
                for transfer in duties["fetch"]:
                    self.fetch(transfer, duties.get("epoch"))
                self.fetched = duties["id"]
                log.info("fetched handoff %s", self.fetched)
            self.confirm({"id": duties["id"]})

    def next_fence(self) -> Json:
        try:
            return call(self.sidecar, "/v1/fence", self.disk.fence)
        except HTTPError as error:
            # A sidecar that knows no fences can only serve an Acknowledged ring.
            if error.code != 404 or self.disk.fence.get("required"):
                raise
            disk = {"member": self.name, "storage": self.disk.fence["storage"]}
            return {
                **disk,
                "epoch": None,
                "required": False,
                "confirm": False,
                "ranges": [],
            }

    def confirm(self, what: Json) -> None:
        call(self.sidecar, "/v1/handoffs/confirm", {"member": self.name, **what}, 15)

    def fetch(self, transfer: Json, epoch: int | None) -> None:
        """The giver's copy is enough. Without it, the copies of a quorum are."""
        first, last = sortable(transfer["first"]), sortable(transfer["last"])
        copy = partial(self.copy, first, last, epoch)
        if transfer["from"] and copy(transfer["from"]):
            return
        if sum(map(copy, transfer["sources"])) < transfer["quorum"]:
            raise Unavailable(
                f"neither the giver nor a quorum gave range {transfer['first']}"
            )

    def copy(self, first: str, last: str, epoch: int | None, source: Json) -> bool:
        query = {"after": [first, ""], "last": last}
        try:
            while rows := call_member(source, epoch, "/replica/page", query, 15):
                self.disk.merge(rows)
                query["after"] = [rows[-1][1], rows[-1][0]]
                # Copying must leave the bandwidth to live traffic.
                time.sleep(len(json.dumps(rows)) / self.copy_rate)
        except FAILURES:
            return False
        return True


class Handler(BaseHTTPRequestHandler):
    router: Router
    disk: Disk

    def answer(self, work: Callable[[], Json]) -> None:
        refusal = None
        try:
            status, result = 200, work()
        except Refused as error:
            status, result, refusal = 421, {"error": f"refused: {error}"}, str(error)
        except (ValueError, LookupError, TypeError, OverflowError) as error:
            status, result = 400, {"error": f"bad request: {error}"}
        except FAILURES as error:
            status, result = 503, {"error": str(error)}
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        if refusal:
            self.send_header("x-hashring-refused", refusal)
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

    def stamp(self) -> Stamp:
        epoch = self.headers["x-hashring-epoch"]
        member = unquote(self.headers["x-hashring-member"] or "")
        return Stamp(int(epoch) if epoch else None, member)

    def do_GET(self) -> None:
        self.answer(lambda: {"value": self.router.get(self.key())})

    def do_PUT(self) -> None:
        version = parse_qs(urlsplit(self.path).query).get(
            "version", [str(time.time_ns())]
        )[0]
        self.answer(lambda: self.router.put(self.key(), int(version), self.body()))

    def do_POST(self) -> None:
        """What the members ask of each other."""
        routes: dict[str, Callable[[Stamp, Json], Json]] = {
            "/replica/put": self.disk.put,
            "/replica/get": self.disk.get,
            "/replica/page": self.disk.page,
        }
        self.answer(lambda: routes[self.path](self.stamp(), json.loads(self.body())))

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
    Handler.router = Router(options.sidecar)
    Handler.disk = Disk(options.data, options.name)
    follower = Follower(options.name, options.sidecar, Handler.disk, options.copy_rate)
    threading.Thread(target=follower.run, daemon=True).start()
    host, _, port = options.listen.rpartition(":")
    host = host.strip("[]")
    # No host means every address, of both families if there are two.
    if ":" in host or (not host and socket.has_dualstack_ipv6()):
        ThreadingHTTPServer.address_family = socket.AF_INET6
    ThreadingHTTPServer.request_queue_size = 128
    ThreadingHTTPServer((host, int(port)), Handler).serve_forever()


if __name__ == "__main__":
    main()

"""`hashring build --from` for one join, as a whole process, beside Swift's ring builder.

Usage: python benches/planning.py PATH_TO_RELEASE_BINARY
"""

import copy
import importlib
import json
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from harness import Lab, machine, program, table

REPLICAS = 3
CASES = [(12, 3), (20, 4), (100, 3), (999, 3)]  # members before the join, and zones
Rows = Sequence[Sequence[object]]


def quality(before: Rows, after: Rows, zones: list[int]) -> list[str]:
    """Copies moved over the sum of the shares that grew, and the fullest member over its fair share."""
    moved = sum(
        len(set(now) - set(was)) for was, now in zip(before, after, strict=True)
    )
    held_before, held = (
        Counter(member for row in rows for member in row) for rows in (before, after)
    )
    least = sum((held - held_before).values())
    sizes = Counter(zones)
    fair = [
        1 / sizes[zone] if len(sizes) == REPLICAS else REPLICAS / len(zones)
        for zone in zones
    ]
    copies = max(held[member] / len(after) / share for member, share in enumerate(fair))
    primaries = max(Counter(row[0] for row in after).values()) / len(after) * len(zones)
    return [f"{moved / least:.2f}×", f"{copies - 1:.1%}", f"{primaries - 1:.1%}"]


def run_ours(
    lab: Lab, binary: str, zones: list[int]
) -> tuple[float, float, Rows, Rows]:
    def spec(count: int) -> dict[str, object]:
        members = [
            {"name": f"m-{index}", "address": f"h{index}:1", "zone": str(zones[index])}
            for index in range(count)
        ]
        return {"replicationFactor": REPLICAS, "members": members}

    def rows(ring: Path) -> Rows:
        lines = subprocess.check_output(
            [binary, "ranges", "--ring-file", ring], text=True
        ).splitlines()
        return [[int(name[2:]) for name in line.split("\t")[2:]] for line in lines]

    old = lab.build_ring(spec(len(zones) - 1), f"before{len(zones)}")
    manifest, new = old.with_name("joined.yaml"), old.with_name("joined.json")
    head = "apiVersion: hashring.dev/v1alpha1\nkind: HashRing\nmetadata: {name: ring}\n"
    manifest.write_text(f"{head}spec: {json.dumps(spec(len(zones)))}\n")
    command: list[str | Path] = [binary, "build", "-f", manifest, "--from", old]
    times = []
    for _ in range(15):
        with new.open("wb") as output:
            started = time.perf_counter()
            subprocess.run(command, stdout=output, check=True)
            times.append(time.perf_counter() - started)
    measured = subprocess.run(
        [program("time"), "-f", "%M", *command], capture_output=True, check=True
    )
    return min(times), int(measured.stderr) / 1024, rows(old), rows(new)


def run_swift(zones: list[int], partitions: int) -> tuple[float, Rows, Rows]:
    def device(index: int) -> dict[str, object]:
        ip = f"10.0.{index // 250}.{index % 250}"
        return {
            "id": index,
            "region": 0,
            "zone": zones[index],
            "ip": ip,
            "port": 1,
            "device": "d",
            "weight": 1,
        }

    def rows(builder: Any) -> Rows:
        ring = builder.get_ring().to_dict()
        return list(zip(*ring["replica2part2dev_id"], strict=True))

    old = importlib.import_module("swift.common.ring").RingBuilder(
        partitions.bit_length() - 1, REPLICAS, 0
    )
    for index in range(len(zones) - 1):
        old.add_dev(device(index))
    old.set_overload(1.0)  # Like PreferSpread: spread comes before balance.
    old.rebalance(seed=1)
    times = []
    for _ in range(3):
        new = copy.deepcopy(old)
        new.add_dev(device(len(zones) - 1))
        started = time.perf_counter()
        new.rebalance(seed=1)
        times.append(time.perf_counter() - started)
    return min(times), rows(old), rows(new)


def main() -> None:
    warnings.simplefilter("ignore")  # Swift's dependencies warn on import.
    results = []
    with Lab(sys.argv[1]) as lab:
        for count, zone_count in CASES:
            zones = [index % zone_count for index in range(count + 1)]
            seconds, mib, before, after = run_ours(lab, sys.argv[1], zones)
            theirs, swift_before, swift_after = run_swift(zones, len(after))
            case = f"{count} in {zone_count} zones, {len(after):,} ranges"
            speed = f"{seconds * 1e3:.1f} ms ({theirs / seconds:.0f}× as fast), {mib:.0f} MiB"
            results.append([case, "hashring", speed, *quality(before, after, zones)])
            results.append(
                [
                    "",
                    "Swift",
                    f"{theirs * 1e3:.0f} ms",
                    *quality(swift_before, swift_after, zones),
                ]
            )
    headings = [
        "One member joins",
        "",
        "Time",
        "Moved, over the least",
        "Fullest, copies",
        "Fullest, primaries",
    ]
    print(f"{machine()}\n\n{table(headings, results)}")


if __name__ == "__main__":
    main()

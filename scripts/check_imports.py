"""Fails if a folder of src/ imports from a later one, or files import in a circle.

A file may use what the modules around it define, as Rust's `super` invites.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Name = tuple[str, ...]

SOURCE = Path(__file__).parent.parent / "src"
USE = re.compile(r"\buse ([^;]*);")


def module_of(file: Path) -> Name:
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def code_of(file: Path) -> str:
    """Without tests, comments and visibilities."""
    code = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text())[0]
    return re.sub(r"//.*|pub\([^)]*\)", "", code)


def paths_in(tree: str) -> list[str]:
    """The paths that a `use` tree names."""
    tree = re.sub(r" as \w+|\s", "", tree)
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        paths = ",".join(group[1] + path for path in group[2].split(",") if path)
        tree = tree.replace(group[0], paths, 1)
    return tree.split(",")


CODE = {
    module_of(file): code_of(file)
    for file in SOURCE.rglob("*.rs")
    if not any(part.startswith("test") for part in module_of(file))
}


def absolute(module: Name, paths: list[str]) -> Iterator[Name]:
    """Those of the paths that lead into the crate."""
    for path in paths:
        parts = tuple(part for part in path.split("::") if part != "self")
        if parts[:1] == ("crate",):
            yield parts[1:]
        elif ups := parts.count("super"):
            yield module[:-ups] + parts[ups:]
        elif parts and module + parts[:1] in CODE:
            yield module + parts


def imports(module: Name) -> Iterator[Name]:
    return absolute(module, paths_in(",".join(USE.findall(CODE[module]))))


def home(path: Name) -> Name:
    """The module that defines an item, through any re-exports."""
    module = next(path[:end] for end in range(len(path), -1, -1) if path[:end] in CODE)
    item = path[len(module) :][:1]
    origin = next((it for it in imports(module) if it[-1:] == item), None)
    return home(origin) if origin else module


def dependencies(module: Name) -> set[Name]:
    inline = re.findall(r"\b(?:crate|super)(?:::\w+)+", USE.sub("", CODE[module]))
    homes = map(home, [*imports(module), *absolute(module, inline)])
    return {other for other in homes if other != module[: len(other)]}


def main() -> None:
    order = re.findall(r"mod (\w+);", CODE[()])
    graph = {module: dependencies(module) for module in CODE if module}
    for module, others in graph.items():
        for other in others:
            if order.index(other[0]) > order.index(module[0]):
                sys.exit(f"{'/'.join(module)} imports the later {'/'.join(other)}")
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        sys.exit("a circle: " + " <- ".join(map("/".join, error.args[1])))


if __name__ == "__main__":
    main()

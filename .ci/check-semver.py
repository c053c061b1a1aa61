#!/usr/bin/env python3
"""Runs cargo-semver-checks on every crate that the last release published, against that release.

It needs `cargo install --locked cargo-semver-checks`, and the release's commit in this clone.
The tool cannot follow a re-export into another crate, so modules that have moved are checked where they now are.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "7b4c80e"
REPOSITORY = Path(__file__).resolve().parent.parent
UNPUBLISHED = {"cornus_sim", "cornus_test_stores"}
MOVED_TO_CLUSTER = re.compile(r"cornus_bench::(local|status)\b|bench/src/(local/|status\.rs)| in cluster/src/")
# The released name now stands for mimalloc's own type, as the crate's test shows.
ALLOCATOR = re.compile(r"struct_missing: struct cornus_allocator::Allocator")
# A `oneof` must grow with its .proto file, and it is too late to mark the released enums. `Kind` is that of a
# message between nodes, and its variants are named so that a failure's `Kind` cannot grow unseen.
NEW_KINDS = "Find|Abandon|Operations|Signal|Release|Refusal|GiveWay|Busy|Line"
GROWN = re.compile(rf"enum_variant_added: variant (Body:|Action:|Kind:({NEW_KINDS}) )")


def document(source: Path, into: Path) -> None:
    """Writes each library's rustdoc JSON. One build of the dependencies serves both versions."""
    target = Path(os.environ.get("CARGO_TARGET_DIR", REPOSITORY / "target/semver"))
    flags = "-Z unstable-options --output-format json --document-private-items --document-hidden-items"
    env = {"RUSTC_BOOTSTRAP": "1", "CARGO_TARGET_DIR": str(target), "RUSTDOCFLAGS": f"{flags} --cap-lints allow"}
    shutil.rmtree(target / "doc", ignore_errors=True)
    command = ["cargo", "doc", "--quiet", "--locked", "--workspace", "--all-features", "--no-deps", "--lib"]
    subprocess.run(command, cwd=source, env=os.environ | env, check=True)
    shutil.copytree(target / "doc", into)


def breaks(old: Path, new: Path) -> list[str]:
    """A line for each item that the tool objects to."""
    command = ["cargo", "semver-checks", "--color=never", "--release-type=minor"]
    command += ["--baseline-rustdoc", str(old), "--current-rustdoc", str(new)]
    ran = subprocess.run(command, check=False, capture_output=True, text=True)
    found, lint = [], None
    for line in ran.stdout.splitlines():
        if heading := re.match(r"--- (failure|warning) (\w+)", line):
            lint = heading[2] if heading[1] == "failure" else None
        elif lint and re.match(r"  \S", line):
            found.append(f"{lint}: {line.strip()}")
    if ran.returncode != 0 and not found:
        sys.exit(f"error: cargo semver-checks failed on {old.stem}: {ran.stderr}")
    return found


def check(old: Path, new: Path) -> list[str]:
    found = breaks(old, new)
    if old.stem == "cornus_bench":
        moved = new.with_name("moved.json")
        moved.write_text(new.with_name("cornus_cluster.json").read_text().replace("cornus_cluster", "cornus_bench"))
        stayed = [line for line in found if not MOVED_TO_CLUSTER.search(line)]
        return stayed + [line for line in breaks(old, moved) if MOVED_TO_CLUSTER.search(line)]
    grown = [line for line in found if old.stem == "cornus_proto" and GROWN.match(line)]
    if grown:
        print(f"cornus_proto: its oneofs have gained {len(set(grown))} variants")
    return [line for line in found if line not in grown and not ALLOCATOR.match(line)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, old, new = (Path(folder, name) for name in ("release", "old", "new"))
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", REPOSITORY, source], check=True)
        subprocess.run(["git", "checkout", "--quiet", RELEASE], cwd=source, check=True)
        document(source, old)
        document(REPOSITORY, new)
        failed = False
        for crate in sorted(file for file in old.glob("*.json") if file.stem not in UNPUBLISHED):
            found = check(crate, new / crate.name)
            print(f"{crate.stem}: {'BROKEN' if found else 'ok'}", *found, sep="\n  ", flush=True)
            failed |= bool(found)
    sys.exit(failed)


if __name__ == "__main__":
    main()

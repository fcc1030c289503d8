"""This checkout against any git revision, in one run: python -m benchmarks.revision efd66b6 [NAME ...]

Each runs in a process of its own, on one thread. They take turns. The times are those of the quickest turn, and the
ratio is the median over the pairs of turns, which a busy spell of the machine disturbs least.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

from bdris_torch.experiments.reporting.tables import aligned
from benchmarks import workloads

ROOT = Path(__file__).parent.parent


def worker(package: Path | str, device: str) -> subprocess.Popen[str]:
    """A process that runs the workloads on the package in this folder."""
    command, environment = [sys.executable, workloads.__file__, device], os.environ | {"PYTHONPATH": str(package)}
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def turn(process: subprocess.Popen[str], name: str) -> tuple[float, float]:
    """The seconds that a workload took, and its NMSE in dB."""
    print(name, file=process.stdin, flush=True)
    return tuple(json.loads(process.stdout.readline()))


def compare(revision: str, names: list[str], device: str, turns: int) -> str:
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    lines = [["", f"{revision} ms", "now ms", "ratio", f"{revision} dB", "now dB"]]
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        with worker(folder, device) as theirs, worker(ROOT, device) as ours:
            for name in names:
                outcomes = [(turn(theirs, name), turn(ours, name)) for _ in range(turns)]
                ratio = median(before[0] / after[0] for before, after in outcomes)
                (then, old), (now, new) = map(min, zip(*outcomes, strict=True))
                times = [f"{1e3 * then:.0f}", f"{1e3 * now:.0f}", f"{ratio:.2f}×"]
                lines.append([name, *times, f"{old:.2f}", f"{new:.2f}"])
    return aligned(lines, left=1)


if __name__ == "__main__":
    parser, known = argparse.ArgumentParser(description=__doc__), list(workloads.workloads())
    large = [*workloads.large_workloads(), *workloads.compiled_workloads()]
    parser.add_argument("revision")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {known} (default) or {large}, or a bank")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--turns", type=int, default=21)
    given = parser.parse_args()
    if unknown := {name for name in given.names if not Path(name).is_file()} - {*known, *large}:
        parser.error(f"there is no workload {unknown.pop()!r}; choose from {known + large}, or give a bank's file")
    print(compare(given.revision, given.names or known, given.device, given.turns))

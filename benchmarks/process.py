"""Wall time and peak memory of a whole process."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

WITHOUT_AVX512 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "DUCC0_MAX_PSABI_LEVEL": "3",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "OPENBLAS_CORETYPE": "Haswell",
}
"""As on a CPU with neither AVX-512 nor bfloat16, but for the built-in networks' own kernels."""


def measure(
    command: Sequence[str],
    folder: Path,
    environment: Mapping[str, str] | None = None,
    limit: float | None = None,
) -> dict[str, Any]:
    """Run a command in `folder`, and return seconds, cpu_seconds, peak_gb and finished.

    One that outlasts `limit` seconds is killed. One that fails ends the benchmark.
    """
    # Linux counts a parent's peak memory in its child's, so a bare interpreter is the parent.
    watcher = [sys.executable, "-I", "-S", __file__, json.dumps(limit), *command]
    with (folder / "output.log").open("w") as log:
        done = subprocess.run(
            watcher,
            cwd=folder,
            env={**os.environ, **(environment or {})},
            stdout=subprocess.PIPE,
            stderr=log,
        )
    if done.returncode:
        ending = "\n".join(Path(log.name).read_text(errors="replace").splitlines()[-15:])
        raise SystemExit(f"{command[0]} failed. The end of {log.name}:\n{ending}")
    return dict(json.loads(done.stdout))


def _watch(limit: float | None, command: list[str]) -> int:
    start, finished, status = time.perf_counter(), True, 0
    with subprocess.Popen(command, stdout=sys.stderr) as child:
        try:
            status = child.wait(limit)
        except subprocess.TimeoutExpired:
            child.kill()
            finished = False
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    figures = {
        "seconds": round(time.perf_counter() - start, 2),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 2),
        "peak_gb": round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, 3),
        "finished": finished,
    }
    print(json.dumps(figures))
    return status


if __name__ == "__main__":
    sys.exit(_watch(json.loads(sys.argv[1]), sys.argv[2:]))

"""MPI between two network namespaces with their own host names, against the serial image.

    sudo python benchmarks/two_hosts.py OUT

It needs Linux, root, iproute2, unshare and the `mpich` extra. The ranks talk by TCP over a pair of
virtual cards that exist only while it runs. They share one kernel, clock and file system.
"""

import importlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from ledger import Ledger, parser, print_table

from casa_hyperairi.casa.log import casa_log
from casa_hyperairi.casa.setup import load_casatools

ADDRESSES = ("192.0.2.1", "192.0.2.2")
"""Reserved for examples, and seen only inside the namespaces."""
_OVER_TCP = {"UCX_TLS": "tcp,self", "FI_PROVIDER": "tcp"}
_CALLS = """
import json, socket, sys
from casa_hyperairi import thyperairi
from casa_hyperairi.parallel.world import world
for name, parameters in json.loads(sys.argv[1]).items():
    thyperairi(imagename=f"{name}-{world().size}", parallel=True, nthreads=1, **parameters)
hosts = world().gather(socket.gethostname())
if world().rank == 0:
    json.dump(hosts, open("hosts.json", "w"))
"""


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    folder = Ledger(parser(__doc__).parse_args(argv).out).folder / "two-hosts"
    if os.geteuid() or not (shutil.which("ip") and shutil.which("unshare")):
        raise SystemExit("This needs root, and the commands ip and unshare.")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with chdir(folder), casa_log():
        calls = _calls(folder)
        script = [sys.executable, "-c", _CALLS, json.dumps(calls)]
        mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        subprocess.run([mpiexec, "-n", "1", *script], check=True)
        with _hosts() as hosts:
            launcher = _launcher(folder, hosts)
            options = ["-launcher", "rsh", "-launcher-exec", str(launcher), "-iface", "link"]
            options += ["-hosts", ",".join(hosts), "-n", "2"]
            command = ["ip", "netns", "exec", hosts[0], mpiexec, *options, *script]
            subprocess.run(command, check=True, env=os.environ | _OVER_TCP)
            sent = _card(hosts[0])["stats64"]["rx"]["bytes"]
        if (seen := json.loads(Path("hosts.json").read_text())) != hosts:
            raise SystemExit(f"The ranks ran on {seen}, and not on {hosts}.")
        found = {
            name: float(abs(_model(f"{name}-2") - _model(f"{name}-1")).max()) for name in calls
        }
    print_table(("Job", "Greatest difference of .model from the serial one"), found.items())
    print(f"\n{sent / 1e6:.1f} MB crossed the link from {hosts[1]} to {hosts[0]}.")
    return found


def _calls(folder: Path) -> dict[str, dict[str, Any]]:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    plain, mosaic = map(importlib.import_module, ("ms_factory", "mosaic_ms"))
    four = [plain.Window(correlations="RR RL LR LL")]
    vis = {"vis": str(plain.make_ms(folder / "a.ms", windows=four, noise=0.05, antennas=16))}
    field = vis | {"imsize": 64, "cell": "2arcsec", "nchan": 4}
    band, points = [mosaic.Window(100e9, 1e9, 2, "XX YY")], [mosaic.Source(0.1, 5.0, -3.0)]
    options = {"sources": points, "extent": 260.0, "noise": 0.1}
    tiles = mosaic.make_mosaic(folder / "b.ms", [(-20, 0), (20, 0)], (12.0,) * 16, band, **options)
    return {
        "continuum": field,
        "IQUV": field | {"stokes": "IQUV"},
        "draws": field | {"specmode": "mfs", "nchan": -1, "nrealizations": 2},
        "mosaic": {
            "vis": str(tiles),
            "gridder": "mosaic",
            "imsize": 128,
            "cell": "1arcsec",
            "nchan": 2,
        },
    }


@contextmanager
def _hosts() -> Iterator[list[str]]:
    """Yield the names of two namespaces, whose cards `link` are joined."""
    hosts = [f"hyperairi-{os.getpid()}-{letter}" for letter in "ab"]
    with ExitStack() as stack:
        for host in hosts:
            _ip("netns", "add", host)
            stack.callback(_ip, "netns", "delete", host)
        ends = [["name", "link", "netns", host] for host in hosts]
        _ip("link", "add", *ends[0], "type", "veth", "peer", *ends[1])
        for host, address in zip(hosts, ADDRESSES, strict=True):
            _ip("-n", host, "address", "add", f"{address}/24", "dev", "link")
            for card in ("lo", "link"):
                _ip("-n", host, "link", "set", "dev", card, "up")
        while any(_card(host)["operstate"] != "UP" for host in hosts):
            time.sleep(0.1)
        yield hosts


def _launcher(folder: Path, hosts: list[str]) -> Path:
    """Write what stands in for rsh: it runs a command under a host's network and name."""
    names = folder / "hosts"
    lines = (f"{address} {host}\n" for address, host in zip(ADDRESSES, hosts, strict=True))
    names.write_text("127.0.0.1 localhost\n" + "".join(lines))
    inside = (
        f'mount --bind {shlex.quote(str(names))} /etc/hosts && hostname "$0" && exec sh -c "$*"'
    )
    path = folder / "enter"
    path.write_text(
        f'#!/bin/sh\nexec ip netns exec "$1" unshare -u sh -c {shlex.quote(inside)} "$@"\n'
    )
    path.chmod(0o755)
    return path


def _ip(*words: str) -> str:
    return subprocess.run(["ip", *words], check=True, stdout=subprocess.PIPE, text=True).stdout


def _card(host: str) -> dict[str, Any]:
    (card,) = json.loads(_ip("-n", host, "-json", "-s", "link", "show", "dev", "link"))
    return dict(card)


def _model(imagename: str) -> np.ndarray:
    image = load_casatools().image()
    image.open(f"{imagename}.model")
    try:
        return np.asarray(image.getchunk())
    finally:
        image.done()


if __name__ == "__main__":
    main()

"""Runs onelane.exe under Wine. Takes a Linux binary, the Windows build's folder, and any checks."""

import sys
import time
from pathlib import Path

import commands
import faults
import programs
import workspaces
from machines import open_machines, wine_prefix

CHECKS = [
    *(commands.refusals, commands.shell, commands.trees, commands.lease, commands.agent),
    *(workspaces.uploads, workspaces.carried, workspaces.foreign),
    *(programs.backups, programs.dev, programs.relay, programs.service),
    *(faults.order, faults.repair, faults.stop),
]


def main(linux: str, built: str, *wanted: str) -> None:
    checks = {check.__name__: check for check in CHECKS}
    if unknown := set(wanted) - set(checks):
        sys.exit(f"there is no check {', '.join(unknown)}; there are {', '.join(checks)}")
    with wine_prefix():
        for name in wanted or checks:
            began = time.monotonic()
            with open_machines(Path(linux), Path(built)) as machines:
                checks[name](machines)
            print(f"{name}: passed in {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

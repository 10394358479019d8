"""Runs the scenarios against a cluster of three nodes, through each driver in turn."""

import argparse
import shlex
import shutil
import sys
import time
import traceback
from pathlib import Path

import scenarios  # noqa: F401
from driver import Driver
from rig import Cluster, open_cluster, revive
from stage import SCENARIOS, Scenario, Stage


def run(cluster: Cluster, command: str, chosen: list[Scenario]) -> list[str]:
    """Returns the names of those that have failed."""
    failed, client = [], Driver(shlex.split(command))
    for each in chosen:
        began, verdict = time.monotonic(), "ok"
        try:
            stage = Stage(cluster, client)
            each(stage)
            shutil.rmtree(stage.directory)
        except Exception:
            traceback.print_exc()
            verdict = "FAILED"
            failed.append(each.__name__)
            # It may be in the middle of an answer.
            client.close()
            client = Driver(shlex.split(command))
        revive(cluster)
        print(f"{verdict:6} {time.monotonic() - began:5.1f} s  {each.__name__}", flush=True)
    client.close()
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the onelane binary")
    parser.add_argument("drivers", nargs="+", metavar="DRIVER", help="a driver's command line")
    parser.add_argument("--agent", type=Path, help="by default examples/scripted_agent beside it")
    parser.add_argument("--only", default="", metavar="WORD", help="scenarios whose names have it")
    parser.add_argument("--logs", action="store_true", help="print the nodes' logs on a failure")
    arguments = parser.parse_args()
    binary = arguments.binary.resolve()
    agent = (arguments.agent or binary.parent / "examples/scripted_agent").resolve()
    chosen = [each for each in SCENARIOS if arguments.only in each.__name__]
    for program in binary, agent:
        if not program.is_file():
            parser.error(f"{program} does not exist")
    if not chosen:
        parser.error(f"no scenario's name has {arguments.only!r}")
    with open_cluster(binary, agent) as cluster:
        failures = []
        for command in arguments.drivers:
            print(f"-- {command}", flush=True)
            failures += [f"{name} ({command})" for name in run(cluster, command, chosen)]
        if failures:
            report = "\n  ".join(["These failed:", *failures])
            if arguments.logs:
                raise AssertionError(report)
            sys.exit(report)


if __name__ == "__main__":
    main()

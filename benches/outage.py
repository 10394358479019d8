#!/usr/bin/env python3
"""How soon work goes on after an outage: by failover, and from a relay's outbox. It needs curl."""

import time
import urllib.request

from rig import ONELANE, Rig, curl, request, rig, until


def failover(servers: Rig) -> None:
    """The owner is also the directory's leader, which is the slower case."""
    owner, survivor, _ = servers.cluster(on_owner_loss="failover")
    every = "/sessions/s[1-1000]/messages?wait=30s"
    curl(owner.url + every, "--data", "one")
    killed = time.monotonic()
    owner.kill()
    path = f"{survivor.url}/sessions/s1/messages"
    probe = urllib.request.Request(path, b"two", {"Idempotency-Key": "k"})
    until(lambda: urllib.request.urlopen(probe, timeout=0.1).read())
    first = time.monotonic() - killed
    answers = curl(survivor.url + every, "--data", "two", "--header", "Idempotency-Key: k")
    took = time.monotonic() - killed
    assert [(each["seq"], each["status"]) for each in answers] == [(2, "completed")] * 1000
    print(f"failover: one session answered after {first:.2f} s, and all 1,000 after {took:.2f} s")


def relay(servers: Rig) -> None:
    url, outbox = "http://127.0.0.1:17580", str(servers.scratch / "outbox")
    flags = ["--upstream=http://127.0.0.1:17500", "--listen=127.0.0.1:17580", f"--data={outbox}"]
    servers.run([ONELANE, "relay", "--log=error", *flags])
    until(lambda: request(f"{url}/relay/status"))
    curl(f"{url}/sessions/s[1-100]/messages?n=[1-100]", "--data", "x" * 256)
    assert request(f"{url}/relay/status")["pending"] == 10_000
    began = time.monotonic()
    node = servers.node()
    while request(f"{url}/relay/status")["pending"]:
        assert time.monotonic() < began + 120, "the outbox has not drained"
        time.sleep(0.1)
    took = time.monotonic() - began
    pages = curl(f"{node.url}/sessions/s[1-100]/messages?limit=1000")
    assert [len(page["items"]) for page in pages] == [100] * 100
    print(f"relay: 10,000 envelopes over 100 sessions arrived {took:.2f} s after the node's start")


if __name__ == "__main__":
    for part in (failover, relay):
        for _ in range(3):
            with rig() as started:
                part(started)

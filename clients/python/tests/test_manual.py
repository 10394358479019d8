"""Runs and type-checks the examples of the manual and of the README."""

import re
import subprocess
import sys
from pathlib import Path

import onelane
from rig import TOKEN
from scripted import reserved_port, serving

PACKAGE = Path(__file__).resolve().parents[1]
MANUAL = (PACKAGE.parents[1] / "docs/python.md").read_text()
# With --strict, each `ignore` that is not needed is an error.
MISUSES = """
async def misuse(other: onelane.AsyncClient) -> None:
    seq: str = client.send("s", "x").seq  # type: ignore[assignment]
    client.send("s", "x", on_busy="never")  # type: ignore[arg-type]
    client.send("s", "x", keys="k")  # type: ignore[call-arg]
    await client.session("s")  # type: ignore[misc]
    other.session("s").id  # type: ignore[attr-defined]
    [file.size async for file in other.files("s")]
    [session.size for session in client.sessions()]  # type: ignore[attr-defined]
    [event async for event in client.events("s")]  # type: ignore[attr-defined]
"""


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_examples_run(open_cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source, [config] = "\n".join(blocks(MANUAL, "python")), blocks(MANUAL, "toml")
    # The cluster has a default handler of its own, and its agent under another name.
    config = config.replace("[handlers.default]", "[handlers.counter]")
    source = source.replace('the logs")', 'the logs", handler="agent")')
    with (
        reserved_port() as (reserved, url),
        open_cluster(config.replace("http://127.0.0.1:8000", url)) as cluster,
    ):
        source = source.replace(':7400")', f':7400", token="{TOKEN}")')
        names = {}
        exec(source.replace("http://127.0.0.1:7400", cluster.nodes[0].server.url), names)
        with serving(names["app"], reserved), names["client"] as client:
            replies = [client.result(client.send(h, "a b", handler=h)) for h in ["counter"] * 2]
            assert replies == [b"turn 1: a b", b"turn 2: a b"]
            assert client.run_job("a b", handler="shouter").result == "A B "
            assert client.wait(names["turn"]).result == "chose nay"
    printed = capsys.readouterr().out
    assert printed.startswith("1:hello2:again") and "in/figures.csv 16\n404 not_found" in printed
    assert names["reply"] == '3:{"task":7}'
    assert (tmp_path / "figures.csv").read_text() == "year,sum\n2026,7\n"


def test_the_examples_have_true_types(tmp_path):
    (tmp_path / "manual.py").write_text("\n".join([*blocks(MANUAL, "python"), MISUSES]))
    command = [sys.executable, "-m", "mypy", "--strict", "manual.py"]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_the_readme_has_the_manuals_first_example():
    assert blocks((PACKAGE / "README.md").read_text(), "python") == blocks(MANUAL, "python")[:1]


def test_the_manual_lists_every_method():
    listed = set(re.findall(r"`(\w+)`", MANUAL.split("## Methods")[1].split("\n## ")[0]))
    assert {name for name in dir(onelane.Client) if name[0] != "_"} - listed == {"close"}

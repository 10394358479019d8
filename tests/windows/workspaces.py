"""Files that go between the systems, and names that Windows cannot have."""

from urllib.parse import quote

from cluster import Node
from expecting import await_value, expect, expect_in
from machines import Machines, say, send
from processes import output, run
from web import Request, Response, get, write

MAKE = """
mkdir -p deep/er; printf data > deep/er/é.txt; printf keep > fixed; printf old > tool
ln -s deep/er near; ln -s /etc/hostname far; ln -s '..\\x:y' odd
truncate -s 1M holes; printf end >> holes
chmod 750 tool deep; chmod 400 fixed; touch -d @1700000000.123456789 fixed
"""
LINKS = "readlink near far odd; cat deep/er/é.txt fixed tool new; wc -c < holes"
LINKED = "deep/er\n/etc/hostname\n..\\x:y\ndatakeepoldmore\r\nnew\r\n1048579\n"
INVALID = [
    *("CON", "nul.txt", "a/COM1", "aux/a", "dot.", "space ", "C:", "C:/x", "a:b", "a::$DATA"),
    *("..\\out", "a\\b", "\\\\.\\NUL", "star*", "LONGFI~1.TXT"),
]
# What makes each on Linux, and what the refusal says.
FOREIGN = [
    ("echo 1 > Twin; echo 2 > twin", "for the same name"),
    ("mkdir Dir dir; echo 1 > Dir/a; echo 2 > dir/a", "for the same name"),
    ("echo 1 > '..\\..\\out'", "backslash"),
    ("echo 1 > NUL.txt", "device"),
    ("echo 1 > a; echo 2 > a:b", "stream"),
    ("echo 1 > a; echo 2 > a.", "at its end"),
    ("echo 1 > $(printf '\\377')", "not UTF-8"),
]
CENSUS = "find . -type f -exec cksum {} + | sort | cksum"


def file(node: Node, method: str, path: str, body: bytes | None, *statuses: int) -> Response:
    return node.call(Request(method, f"/sessions/{quote(path)}", body), *statuses)


def carried(machines: Machines) -> None:
    """Files go to Windows and back with their links, and durable ones with their modes too."""
    north, _, west = machines.mixed().nodes
    for kind in ("local", "durable"):
        west.create(kind, kind)
        say(west, kind, MAKE)
        west.move(kind, north)
        expect("a read on Windows", say(north, kind, "type fixed"), "keep")
        say(north, kind, "echo more>> tool& echo new> new")
        expect("a download", file(north, "GET", f"{kind}/files/deep/er/é.txt", None).body, b"data")
        file(north, "GET", f"{kind}/files/far", None, 400, 404)
        north.move(kind, west)
        expect(f"the {kind} files", say(west, kind, LINKS), LINKED)
    modes = say(west, "durable", "stat -c %a tool deep fixed new; stat -c %.9Y fixed")
    expect("the modes", modes.split(), ["750", "750", "400", "644", "1700000000.123456789"])
    changes = west.read_all("/sessions/durable/messages/3/changes")
    expect("the changes", [change["path"] for change in changes], ["new", "tool"])

    west.move("durable", north)
    failed = north.finish(send("durable", "del /f fixed& echo x> tool& mkdir junk& exit 1"))
    expect("the status", failed["status"], "failed")
    undone = say(north, "durable", "type fixed& type tool& if exist junk echo junk")
    expect("the files after an undo", undone, "keepoldmore\r\n")
    for kind in ("local", "durable"):
        west.move(kind, north)
        file(north, "PUT", f"{kind}/files/fixed", b"replaced", 200)
        expect("a read-only file", say(north, kind, "type fixed& attrib +r fixed"), "replaced")
        north.call(Request("DELETE", f"/sessions/{kind}"), 204)
    await_value("the workspaces", lambda: list((north.data / "workspaces").iterdir()), [])


def uploads(machines: Machines) -> None:
    """No upload leaves its workspace, or replaces a file of another name."""
    cluster = machines.cluster("north")
    node = cluster.nodes[0]
    machines.start(cluster, node, machines.windows)
    for kind in ("local", "durable"):
        node.create(kind, kind)
        file(node, "PUT", f"{kind}/files/Dir/Long file.txt", b"first", 201)
        for path in INVALID:
            problem = file(node, "PUT", f"{kind}/files/{path}", b"x", 400).json()
            expect_in(f"the refusal of {path}", problem["detail"], "Windows cannot name a file")
        for path in ("Dir/long FILE.txt", "dir/other", "DIR"):
            problem = file(node, "PUT", f"{kind}/files/{path}", b"x", 409).json()
            expect_in(f"the refusal of {path}", problem["detail"], "for the same name")
        listing = say(node, kind, "dir /x Dir").split()
        short = next(word for word in listing if "~" in word)
        aliases = ("dir/Long file.txt", "Dir/Long file.txt.", "Dir/Long file.txt::$DATA", "Dir/*")
        for path in (*aliases, f"Dir/{short}", "..\\..\\node.lock", "NUL"):
            file(node, "GET", f"{kind}/files/{path}", None, 404)
            file(node, "DELETE", f"{kind}/files/{path}", None, 404)
        listed = node.read_all(f"/sessions/{kind}/files")
        expect(
            "the files", [(one["path"], one["size"]) for one in listed], [("Dir/Long file.txt", 5)]
        )


def foreign(machines: Machines) -> None:
    """Names from Linux stop a move, a restore or a turn on Windows, and nothing is lost."""
    north, _, west = machines.mixed().nodes
    for number, (script, cause) in enumerate(FOREIGN):
        local, durable = (west.create(f"{kind}-{number}", kind) for kind in ("local", "durable"))
        before = [say(west, session, f"{script}; {CENSUS}") for session in (local, durable)]
        refusal = west.call(write("POST", f"/sessions/{local}/move", {"to": north.name}), 409)
        expect_in(f"the refusal of {script}", refusal.json()["detail"], cause)
        expect("the local files", say(west, local, CENSUS), before[0])

        west.move(durable, north)
        north.call(send(durable, CENSUS), 202)
        await_cause(north, f"/sessions/{durable}/messages/2", cause)
        north.move(durable, west)
        expect(
            "the durable files",
            west.outcome(f"/sessions/{durable}/messages/2")["result"],
            before[1],
        )
    expect("what has escaped", list(machines.site.directory.rglob("out")), [])

    backup, data = machines.site.directory / "west.tar", machines.site.directory / "restored"
    output(machines.linux, "backup", backup, "--url", west.server.url)
    done = run(machines.windows, "restore", backup, "--data", data)
    expect_in("the refusal of the backup", done.stderr, "Windows cannot name a file")
    expect("what the restore has left", (done.returncode, list(data.iterdir())), (1, []))


def await_cause(node: Node, message: str, cause: str) -> None:
    def is_given() -> bool:
        return cause in str(node.call(get(message)).json().get("last_error"))

    await_value(f"{cause!r} as the error of {message}", is_given, True)

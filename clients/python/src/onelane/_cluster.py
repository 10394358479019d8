"""Methods about tokens, nodes and the cluster. A `wait` is the most seconds to wait for an end."""

from collections.abc import Iterable
from typing import Any

from ._calls import get, route, write
from ._decode import read
from ._downloads import Target, save
from ._flavours import Methods, operation
from ._values import Duration, given, seconds, span
from .models import (
    ClusterStatus,
    Drain,
    Node,
    Permission,
    Rebalance,
    StopSafety,
    Token,
    Verification,
)


def node_path(node: str, *rest: str) -> str:
    return route("cluster", "nodes", node, *rest)


def listed(words: Iterable[str] | None) -> list[str] | None:
    """One string is one word, and not a pattern for each of its letters."""
    return None if words is None else [words] if isinstance(words, str) else list(words)


class Cluster(Methods):
    @operation
    async def create_token(
        self,
        sessions: Iterable[str],
        can: Iterable[Permission],
        *,
        handlers: Iterable[str] | None = None,
        ttl: Duration | None = None,
    ) -> Token:
        """A token that reaches only the sessions which match a pattern, such as `user:42:*`."""
        scope = given(sessions=listed(sessions), can=listed(can), handlers=listed(handlers))
        call = write("POST", "/tokens").with_json(scope | given(ttl=span(ttl)))
        return await self._link.json(Token, call)

    @operation
    async def nodes(self) -> list[Node]:
        """The cluster's members, as one of them sees it."""
        return await self._link.json(list[Node], get("/cluster/nodes"), "nodes")

    @operation
    async def cluster_status(self) -> ClusterStatus:
        """Each node's load, and whom it sees."""
        return await self._link.json(ClusterStatus, get("/cluster/status"))

    @operation
    async def level(self, *, wait: float = 0) -> int:
        """The cluster's feature level. It raises `UpgradePendingError` during an upgrade."""
        return await self._link.json(int, get("/cluster/level", seconds(wait)), "level")

    @operation
    async def drain_node(self, node: str, *, wait: float = 0) -> Drain:
        """Has a node move all its sessions away."""
        call = write("POST", node_path(node, "drain"), wait=seconds(wait))
        return await self._link.json(Drain, call)

    @operation
    async def drain_progress(self, node: str, *, wait: float = 0) -> Drain:
        """How far a drain has come."""
        return await self._link.json(Drain, get(node_path(node, "drain"), seconds(wait)))

    @operation
    async def cancel_drain(self, node: str) -> None:
        """Has a node take sessions again. Those that have left stay where they are."""
        await self._link.delete(write("DELETE", node_path(node, "drain")))

    @operation
    async def stop_safety(self, node: str, *, wait: float = 0) -> StopSafety:
        """Whether it is safe to stop a node."""
        return await self._link.json(StopSafety, get(node_path(node, "stop"), seconds(wait)))

    @operation
    async def rebalance(
        self, *, pinned: bool = False, dry_run: bool = False, wait: float = 0
    ) -> Rebalance:
        """Moves idle sessions until the nodes are even, or only says what that would do."""
        query = {"pinned": pinned, "dry_run": dry_run}
        call = write("POST", "/cluster/rebalance", query=query, wait=seconds(wait))
        return await self._link.json(Rebalance, call)

    @operation
    async def rebalance_progress(self, *, wait: float = 0) -> Rebalance:
        """How far a rebalance has come."""
        return await self._link.json(Rebalance, get("/cluster/rebalance", seconds(wait)))

    @operation
    async def cancel_rebalance(self) -> None:
        """Stops a rebalance."""
        await self._link.delete(write("DELETE", "/cluster/rebalance"))

    @operation
    async def removal_risks(self, node: str) -> list[str]:
        """What a forced removal of a node may lose, in sentences."""
        return await self._link.json(list[str], get(node_path(node, "removal")), "risks")

    @operation
    async def remove_node(self, node: str, *, force: bool = False) -> bool:
        """Removes a drained node or, by force, a dead one.

        It returns whether all its sessions have their new owners. If not, call it again to wait.
        """
        call = write("DELETE", node_path(node), query={"force": force})
        return (await self._link.fetch(call)).status_code == 204

    @operation
    async def health(self) -> str:
        """The name of the first node that takes work. Each is asked once."""
        return read(str, await self._link.fetch(get("/health"), patience=0), "node")

    @operation
    async def live(self) -> str:
        """The name of the first node that can make progress. Each is asked once."""
        return read(str, await self._link.fetch(get("/live"), patience=0), "node")

    @operation
    async def metrics(self) -> str:
        """The metrics of the node that answers, in Prometheus's format."""
        return (await self._link.fetch(get("/metrics"))).text

    @operation
    async def backup(self, target: Target) -> int:
        """Streams an archive of the node that answers to `target`, and returns its length."""
        return await save(self._link, get("/admin/backup"), target)

    @operation
    async def verify(self, *, wait: float = 0) -> Verification:
        """Has the node that answers read all that it stores, for damage."""
        call = write("POST", "/admin/verify", wait=seconds(wait))
        return await self._link.json(Verification, call)

    @operation
    async def verification(self, *, wait: float = 0) -> Verification:
        """What the last such reading has found."""
        return await self._link.json(Verification, get("/admin/verify", seconds(wait)))

    @operation
    async def openapi(self) -> dict[str, Any]:
        """The API's description."""
        return await self._link.json(dict[str, Any], get("/openapi.json"))

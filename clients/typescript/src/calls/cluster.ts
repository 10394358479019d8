// Operating a cluster and its nodes.

import type {
  ClusterStatus,
  Drain,
  Healthy,
  NodeInfo,
  Rebalance,
  StopSafety,
  Verification,
} from "../cluster-objects.js";
import { route } from "../encoding.js";
import type { Json } from "../objects.js";
import type { CallOptions, WaitOptions } from "../options.js";
import { download } from "../transport/download.js";
import { TimerCalls } from "./timers.js";

export interface RebalanceOptions extends CallOptions {
  /** Whether pinned sessions move too. */
  pinned?: boolean;
  /** Only says what it would do. */
  dryRun?: boolean;
}

export abstract class ClusterCalls extends TimerCalls {
  /** The cluster's members, as one of them sees it. */
  async nodes({ signal }: CallOptions = {}): Promise<NodeInfo[]> {
    return (await this.object<{ nodes: NodeInfo[] }>({ path: "/cluster/nodes", signal })).nodes;
  }

  /** Every node's load, and whom it sees. */
  async clusterStatus({ signal }: CallOptions = {}): Promise<ClusterStatus> {
    return this.object({ path: "/cluster/status", signal });
  }

  /** The cluster's feature level. It throws `UpgradePendingError` unless any upgrade is complete within a second. */
  async level({ signal }: CallOptions = {}): Promise<number> {
    return (await this.object<{ level: number }>({ path: "/cluster/level", query: { wait: "1s" }, signal })).level;
  }

  /** Tells a node to move all its sessions away, and returns without waiting for that. */
  async drainNode(node: string, { signal }: CallOptions = {}): Promise<Drain> {
    return this.object({ method: "POST", path: route`/cluster/nodes/${node}/drain`, signal });
  }

  async drainProgress(node: string, { wait, signal }: WaitOptions = {}): Promise<Drain> {
    const isOver = (drain: Drain): boolean => drain.drained || !drain.draining;
    return this.poll({ path: route`/cluster/nodes/${node}/drain`, signal }, isOver, wait);
  }

  /** Has a node take sessions again. */
  async cancelDrain(node: string, { signal }: CallOptions = {}): Promise<void> {
    await this.remove({ path: route`/cluster/nodes/${node}/drain`, signal });
  }

  /** Whether it is safe to stop a node. */
  async stopSafety(node: string, { wait, signal }: WaitOptions = {}): Promise<StopSafety> {
    const isOver = (safety: StopSafety): boolean => safety.safe || !safety.may_pass;
    return this.poll({ path: route`/cluster/nodes/${node}/stop`, signal }, isOver, wait);
  }

  /** What a forced removal of a node may lose, in sentences. */
  async removalRisks(node: string, { signal }: CallOptions = {}): Promise<string[]> {
    return (await this.object<{ risks: string[] }>({ path: route`/cluster/nodes/${node}/removal`, signal })).risks;
  }

  /**
   * Removes a drained node or, with `force`, one that is stopped for good. Returns whether all its sessions have
   * their new owners yet; if not, call it again to wait more.
   */
  async removeNode(node: string, { force, signal }: CallOptions & { force?: boolean } = {}): Promise<boolean> {
    return this.remove({ path: route`/cluster/nodes/${node}`, query: { force }, signal });
  }

  /** Has idle sessions moved until the nodes are even, and returns without waiting for that. */
  async rebalance({ pinned, dryRun, signal }: RebalanceOptions = {}): Promise<Rebalance> {
    return this.object({ method: "POST", path: "/cluster/rebalance", query: { pinned, dry_run: dryRun }, signal });
  }

  async rebalanceProgress({ wait, signal }: WaitOptions = {}): Promise<Rebalance> {
    return this.poll<Rebalance>({ path: "/cluster/rebalance", signal }, ({ running }) => !running, wait);
  }

  async cancelRebalance({ signal }: CallOptions = {}): Promise<void> {
    await this.remove({ path: "/cluster/rebalance", signal });
  }

  // The rest are about whichever node answers, so give their client one URL.

  /** It throws `UnhealthyError` if the node still refuses work when the patience runs out. */
  async health({ signal }: CallOptions = {}): Promise<Healthy> {
    return this.object({ path: "/health", signal });
  }

  /** Whether the node's process can make progress. */
  async live({ signal }: CallOptions = {}): Promise<Healthy> {
    return this.object({ path: "/live", signal });
  }

  /** The node's metrics, in Prometheus's text format. */
  async metrics({ signal }: CallOptions = {}): Promise<string> {
    return (await this.content({ path: "/metrics", signal })).text();
  }

  /** The node's description of its API. */
  async openapi({ signal }: CallOptions = {}): Promise<Record<string, Json>> {
    return this.object({ path: "/openapi.json", signal });
  }

  /** An archive of the node's sessions and workspaces, as a response to read or cancel. It cannot resume. */
  async backup({ signal }: CallOptions = {}): Promise<Response> {
    return download(this.transport, { path: "/admin/backup", signal });
  }

  /** Has the node read all that it stores, for damage, and returns without waiting for that. */
  async verify({ signal }: CallOptions = {}): Promise<Verification> {
    return this.object({ method: "POST", path: "/admin/verify", signal });
  }

  /** What the last such reading found. */
  async verification({ wait, signal }: WaitOptions = {}): Promise<Verification> {
    return this.poll<Verification>({ path: "/admin/verify", signal }, ({ running }) => !running, wait);
  }
}

// Operating a cluster and its nodes.

import { only } from "../arguments.js";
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
  async nodes(options: CallOptions = {}): Promise<NodeInfo[]> {
    const { signal } = only(options, "signal");
    return (await this.object<{ nodes: NodeInfo[] }>({ path: "/cluster/nodes", signal })).nodes;
  }

  /** Every node's load, and whom it sees. */
  async clusterStatus(options: CallOptions = {}): Promise<ClusterStatus> {
    const { signal } = only(options, "signal");
    return this.object({ path: "/cluster/status", signal });
  }

  /** The cluster's feature level. It throws `UpgradePendingError` unless any upgrade is complete within a second. */
  async level(options: CallOptions = {}): Promise<number> {
    const { signal } = only(options, "signal");
    return (await this.object<{ level: number }>({ path: "/cluster/level", query: { wait: "1s" }, signal })).level;
  }

  /** Tells a node to move all its sessions away, and returns without waiting for that. */
  async drainNode(node: string, options: CallOptions = {}): Promise<Drain> {
    const { signal } = only(options, "signal");
    return this.object({ method: "POST", path: route`/cluster/nodes/${node}/drain`, signal });
  }

  async drainProgress(node: string, options: WaitOptions = {}): Promise<Drain> {
    const { wait, signal } = only(options, "wait", "signal");
    const isOver = (drain: Drain): boolean => drain.drained || !drain.draining;
    return this.poll({ path: route`/cluster/nodes/${node}/drain`, signal }, isOver, wait);
  }

  /** Has a node take sessions again. */
  async cancelDrain(node: string, options: CallOptions = {}): Promise<void> {
    const { signal } = only(options, "signal");
    await this.remove({ path: route`/cluster/nodes/${node}/drain`, signal });
  }

  /** Whether it is safe to stop a node. */
  async stopSafety(node: string, options: WaitOptions = {}): Promise<StopSafety> {
    const { wait, signal } = only(options, "wait", "signal");
    const isOver = (safety: StopSafety): boolean => safety.safe || !safety.may_pass;
    return this.poll({ path: route`/cluster/nodes/${node}/stop`, signal }, isOver, wait);
  }

  /** What a forced removal of a node may lose, in sentences. */
  async removalRisks(node: string, options: CallOptions = {}): Promise<string[]> {
    const { signal } = only(options, "signal");
    return (await this.object<{ risks: string[] }>({ path: route`/cluster/nodes/${node}/removal`, signal })).risks;
  }

  /**
   * Removes a drained node or, with `force`, one that is stopped for good. Returns whether all its sessions have
   * their new owners yet; if not, call it again to wait more.
   */
  async removeNode(node: string, options: CallOptions & { force?: boolean } = {}): Promise<boolean> {
    const { force, signal } = only(options, "force", "signal");
    return this.remove({ path: route`/cluster/nodes/${node}`, query: { force }, signal });
  }

  /** Has idle sessions moved until the nodes are even, and returns without waiting for that. */
  async rebalance(options: RebalanceOptions = {}): Promise<Rebalance> {
    const { pinned, dryRun, signal } = only(options, "pinned", "dryRun", "signal");
    return this.object({ method: "POST", path: "/cluster/rebalance", query: { pinned, dry_run: dryRun }, signal });
  }

  async rebalanceProgress(options: WaitOptions = {}): Promise<Rebalance> {
    const { wait, signal } = only(options, "wait", "signal");
    return this.poll<Rebalance>({ path: "/cluster/rebalance", signal }, ({ running }) => !running, wait);
  }

  async cancelRebalance(options: CallOptions = {}): Promise<void> {
    const { signal } = only(options, "signal");
    await this.remove({ path: "/cluster/rebalance", signal });
  }

  // The rest are about whichever node answers, so give their client one URL.

  /** It throws `UnhealthyError` if the node still refuses work when the patience runs out. */
  async health(options: CallOptions = {}): Promise<Healthy> {
    const { signal } = only(options, "signal");
    return this.object({ path: "/health", signal });
  }

  /** Whether the node's process can make progress. */
  async live(options: CallOptions = {}): Promise<Healthy> {
    const { signal } = only(options, "signal");
    return this.object({ path: "/live", signal });
  }

  /** The node's metrics, in Prometheus's text format. */
  async metrics(options: CallOptions = {}): Promise<string> {
    const { signal } = only(options, "signal");
    return (await this.content({ path: "/metrics", signal })).text();
  }

  /** The node's description of its API. */
  async openapi(options: CallOptions = {}): Promise<Record<string, Json>> {
    const { signal } = only(options, "signal");
    return this.object({ path: "/openapi.json", signal });
  }

  /** An archive of the node's sessions and workspaces, as a response to read or cancel. It cannot resume. */
  async backup(options: CallOptions = {}): Promise<Response> {
    const { signal } = only(options, "signal");
    return download(this.transport, { path: "/admin/backup", signal });
  }

  /** Has the node read all that it stores, for damage, and returns without waiting for that. */
  async verify(options: CallOptions = {}): Promise<Verification> {
    const { signal } = only(options, "signal");
    return this.object({ method: "POST", path: "/admin/verify", signal });
  }

  /** What the last such reading found. */
  async verification(options: WaitOptions = {}): Promise<Verification> {
    const { wait, signal } = only(options, "wait", "signal");
    return this.poll<Verification>({ path: "/admin/verify", signal }, ({ running }) => !running, wait);
  }
}

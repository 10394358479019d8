// What a node says of itself and its cluster.

export interface NodeInfo {
  name: string;
  status: "up" | "draining" | "down";
  last_seen: string | null;
  address: string | null;
  http: string | null;
  handlers: string[];
  version: string | null;
  level: number | null;
  optimised: boolean | null;
  generation: number | null;
  /** `leader`, `voter` or `learner`. */
  directory: string | null;
  followers: string[];
  drained: boolean;
  trouble: string | null;
  zone: string | null;
  zone_trouble: string | null;
}

export interface NodeReport {
  sessions: number;
  jobs: number;
  pending: number;
  running: number;
  oldest_wait_seconds: number;
  short_of_copies: number;
  sees: Record<string, string>;
}

export interface ClusterStatus {
  /** The node that answered. */
  node: string;
  now: string;
  level: number;
  nodes: NodeInfo[];
  reports: Record<string, NodeReport>;
  changes: { at: string; node: string; status: string }[];
  takeovers: { node: string; heir: string; heirs: string[]; obstacle: string | null }[];
  rebalancing: boolean;
  lent: Record<string, number>;
  failover_obstacles: string[];
  stop_obstacles: Record<string, string[]>;
}

export interface Drain {
  name: string;
  draining: boolean;
  drained: boolean;
  remaining: number;
  obstacle: string | null;
}

export interface Rebalance {
  running: boolean;
  pinned: boolean;
  remaining: number;
  nodes: { name: string; sessions: number; planned: number }[];
  moves: { from: string; to: string; handler: string; sessions: number }[];
}

export interface StopSafety {
  name: string;
  safe: boolean;
  obstacles: string[];
  /** False if waiting cannot help. */
  may_pass: boolean;
}

export interface Verification {
  node: string;
  running: boolean;
  finished_at: string | null;
  bytes: number;
  damage: string[];
  repairs: boolean;
}

export interface Healthy {
  status: string;
  node: string;
}

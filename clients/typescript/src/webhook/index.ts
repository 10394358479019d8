export { Fail, type FetchHandler, Retry } from "./endings.js";
export { type Attempt, callbackReceiver, type Effect, type Reply, streamingWebhook, webhook } from "./handlers.js";
export type { WebhookOptions } from "./verify.js";

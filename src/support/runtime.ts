/**
 * True in Cloudflare Workers. There a socket belongs to the request that opened it, and a request that ends leaves its
 * promises unsettled for good, so nothing that outlives a request may hold a connection or a place in a queue.
 */
export const isWorkerd: boolean =
  (globalThis as { navigator?: { userAgent?: string } }).navigator?.userAgent === 'Cloudflare-Workers';

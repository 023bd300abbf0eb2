/**
 * The sizes and waits at which the library changes course. Tests lower them, so as to cross one with little data, so
 * read each where it is used and keep no copy.
 */
export const thresholds = {
  /** Up to this many vectors, comparing them all is about as fast as an index scan. */
  exactFloor: 1000,
  /** Past this many chunks, a search without an index takes tens of milliseconds. */
  largeCollection: 10_000,
  /** Up to about this many matches, a bit scan is faster than an index scan that is deep enough. */
  bitCeiling: 15_000,
  /** Up to this many bytes of vectors, a namespace is compared in full, which for short vectors is as fast as its bits. */
  exactBytes: 5_000_000,
  /** The postings of a word in more chunks than this are read only if the query's other words do not settle the ranking. */
  longestList: 40_000,
  /** How many queries an index is tuned on, unless the caller gives them. */
  tuningQueries: 150,
  /** The wait before a provider's failed request is first repeated. It doubles each time. */
  firstRetryMs: 500,
  /** How long a round trip may go unanswered before a second connection asks whether its statement is running. */
  silenceMs: 10_000,
  /** How long a pool's new connection may take. A paused serverless database needs about 15 seconds. */
  connectMs: 20_000,
};

/** Sizes and waits at which behaviour changes. Tests lower them, so that they need little data and time. */
export const thresholds = {
  /** How long a round trip may go unanswered before a second connection asks whether its statement is running. */
  silenceMs: 10_000,
  /** How long a pool's new connection may take. A paused serverless database needs about 15 seconds. */
  connectMs: 20_000,
};

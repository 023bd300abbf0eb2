import { RagError } from '../errors.js';
import { abortError, sleep, throwIfAborted, untilAborted } from '../support/abort.js';
import { thresholds } from '../support/thresholds.js';
import { reasonIn, redact } from './reason.js';

/** What a failed request tells. `status` is missing when no reply came. */
export interface HttpFailure {
  status?: number | undefined;
  headers?: Headers | undefined;
  /** The provider's own error code and type. */
  code?: unknown;
  type?: unknown;
  /** The error in the reply's body. */
  error?: unknown;
  message?: string;
}

const quotaCodes = /^(insufficient_quota|credit_balance_exhausted|\w+_(spend|usage)_limit_exceeded)$/;
const longestWaitMs = 5 * 60_000;

const advice: Record<number, string> = {
  400: 'Check the model name and its input limits.',
  401: 'Check the API key.',
  403: 'Check that the API key may use this model.',
  404: 'Check the model name and the URL.',
  429: 'Lower the concurrency, or try again later.',
};

// How servers say that one text or prompt has more tokens than the model reads.
const tooLongReasons = [
  /too large to process|(available|max) context size/, // llama.cpp
  /(maximum (context|input)|exceeds the context) length/, // OpenAI, vLLM, Ollama
  /must have less than \d+ (tokens|characters)/, // TEI
  /tokens, exceeding max/, // Mistral
  /expected maxLength|too many input tokens/i, // Bedrock
];

/** For a chat model that refuses its prompt as too long. */
export const promptAdvice = "The prompt is too long for the model. Lower maxTokens, or enlarge the model's context.";

interface RetryOptions {
  maxRetries: number;
  timeoutMs: number;
  signal: AbortSignal | undefined;
  /** The key and texts of the request. With these to leave out, an error can give the server's reason. */
  secrets?: () => string[];
  /** What to do if the input is too long for the model. */
  ifTooLong?: string;
}

/**
 * Repeats a request after passing faults, for as long as Retry-After asks. The OpenAI SDK's own retries would repeat a
 * request whose quota is spent, and would sleep through an abort.
 */
export async function withRetries<T>(
  what: string,
  { maxRetries, timeoutMs, signal, secrets, ifTooLong }: RetryOptions,
  request: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  for (let retries = 0; ; retries++) {
    throwIfAborted(signal);
    const attempt = new IdleTimeout(timeoutMs, signal);
    try {
      return await attempt.waitFor(request(attempt.signal));
    } catch (cause) {
      if (signal?.aborted) throw abortError(signal);
      if (cause instanceof RagError && !attempt.hasRunOut) throw cause;
      const failure = Object(cause) as HttpFailure;
      throwIfQuotaSpent(what, failure, cause);
      const waitMs =
        askedWait(failure.headers) ?? Math.min(thresholds.firstRetryMs * 2 ** retries, 8000) * (1 - Math.random() / 4);
      if (retries >= maxRetries || !isPassing(failure) || waitMs > longestWaitMs) {
        throw new RagError(
          'PROVIDER_FAILED',
          `${what} failed${retries > 0 ? ` ${retries + 1} times` : ''}: ${attempt.hasRunOut ? `no whole reply came within timeoutMs, ${timeoutMs} ms.` : describeFailure(failure, secrets?.(), ifTooLong)}`,
          { cause },
        );
      }
      await sleep(waitMs, signal);
    }
  }
}

export function throwIfQuotaSpent(what: string, { code, type }: HttpFailure, cause: unknown): void {
  if (![code, type].some((value) => quotaCodes.test(String(value)))) return;
  throw new RagError('QUOTA_EXHAUSTED', `${what} failed: the account's quota is spent. Check its plan and billing.`, {
    cause,
  });
}

export const isTooLong = (failure: HttpFailure): boolean =>
  [400, 413, 422, 500].includes(failure.status!) && tooLongReasons.some((reason) => reason.test(reasonOf(failure)));

/** Whether the same request is sure to fail again, even if its status is that of a server's fault. */
export const isPermanent = (failure: HttpFailure): boolean => failure.status === 501 || isTooLong(failure);

/** The failed request behind an error of any client. The AI SDK has its own names, and wraps the last of several attempts. */
export function failureIn(error: unknown): HttpFailure {
  const { statusCode: status, responseBody, message } = Object(Object(error).lastError ?? error);
  return status === undefined ? Object(error) : { status, error: parseBody(responseBody), message };
}

export function parseBody(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return body;
  }
}

function isPassing(failure: HttpFailure): boolean {
  if (isPermanent(failure)) return false;
  const { status, headers } = failure;
  const told = headers?.get('x-should-retry');
  if (told === 'true' || told === 'false') return told === 'true';
  return status === undefined || status >= 500 || [408, 409, 429].includes(status);
}

function askedWait(headers: Headers | undefined): number | undefined {
  const after = headers?.get('retry-after') ?? '';
  const waits = [
    Number.parseFloat(headers?.get('retry-after-ms') ?? ''),
    Number.parseFloat(after) * 1000,
    Date.parse(after) - Date.now(),
  ];
  const wait = waits.find(Number.isFinite);
  return wait === undefined ? undefined : Math.max(0, wait);
}

/** The OpenAI SDK keeps a body that is not JSON in its message, after the status. */
export const reasonOf = ({ error, message = '' }: HttpFailure): string =>
  error ? reasonIn(error) : message.replace(/^\d+ (status code \(no body\))?/, '');

/** The server's own message may quote the input or the key, so it is shown only if those are known. */
export function describeFailure(failure: HttpFailure, secrets: string[] | undefined, ifTooLong?: string): string {
  const { status, code } = failure;
  if (status === undefined)
    return "no whole reply came. Check the URL and that the server is running, and see this error's cause.";
  const label = typeof code === 'string' && /^[\w.-]{1,60}$/.test(code) ? ` (${code})` : '';
  const reason = secrets && redact(reasonOf(failure), secrets);
  const sentences = [
    `HTTP ${status}${label}.`,
    (isTooLong(failure) && ifTooLong) || (advice[status] ?? (!reason && "This error's cause has the server's reply.")),
    reason && `The server said: ${reason}`,
  ];
  return sentences.filter(Boolean).join(' ');
}

/**
 * A limit on each wait for a server. The OpenAI SDK's own ends with the headers, and the SDK can hang once aborted. No
 * time counts between waits, so a slow reader of a stream is no stall.
 */
export class IdleTimeout {
  /** For the request. */
  readonly signal: AbortSignal;
  private readonly limit = new AbortController();

  constructor(
    private readonly ms: number,
    outer: AbortSignal | undefined,
  ) {
    this.signal = outer ? AbortSignal.any([outer, this.limit.signal]) : this.limit.signal;
  }

  get hasRunOut(): boolean {
    return this.limit.signal.aborted;
  }

  waitFor<T>(work: PromiseLike<T>): Promise<T> {
    const timer = setTimeout(() => this.limit.abort(), this.ms);
    return untilAborted(work, this.signal).finally(() => clearTimeout(timer));
  }
}

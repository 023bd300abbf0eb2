import OpenAI, { type APIError, type ClientOptions } from 'openai';
import { RagError } from '../errors.js';
import type { Check } from '../support/check.js';
import { is } from '../support/check.js';
import { serverOf } from './server.js';

/** How to reach OpenAI or a compatible server. */
export interface OpenAIConnection {
  /** Default: the environment's OPENAI_API_KEY. That one is not sent to a `baseURL` given here. */
  apiKey?: string;
  /** For Ollama, vLLM and other compatible servers, such as `http://localhost:11434/v1`. */
  baseURL?: string;
  /** The app's own client, in place of `apiKey` and `baseURL`. */
  client?: OpenAI;
  /** Retries after a rate limit or a passing fault. Default 5. */
  maxRetries?: number;
  /** How long one request may wait for its reply. Default 120,000. */
  timeoutMs?: number;
}

export const connectionChecks: Record<keyof OpenAIConnection, Check> = {
  apiKey: is.string,
  baseURL: is.url,
  client: is.object,
  maxRetries: is.integer(0),
  timeoutMs: is.integer(1, 2 ** 31 - 1),
};

/** The SDK drops an error body that has no `error` field, as those of TEI, Mistral and Gemini do not. */
class CompatibleClient extends OpenAI {
  protected override makeStatusError(
    status: number,
    body: object,
    message: string | undefined,
    headers: Headers,
  ): APIError {
    const first = Array.isArray(body) ? body[0] : body;
    return super.makeStatusError(
      status,
      first && { error: first.error && !first.message ? first.error : first },
      message,
      headers,
    );
  }
}

/** Gives the client. `server` tells where that sends text, without making it. */
export type LazyClient = (() => OpenAI) & { server(): string | undefined };

/** The client is made at first use, so that a build with no key can still import the module that sets it up. */
export function lazyClient({ apiKey, baseURL, client: given }: OpenAIConnection): LazyClient {
  if (given && (apiKey !== undefined || baseURL !== undefined)) {
    throw new RagError('INVALID_ARGUMENT', 'Give either client, or apiKey and baseURL. A client has its own.');
  }
  let client = given;
  const get = (): OpenAI => {
    const key = apiKey || (baseURL ? undefined : process.env.OPENAI_API_KEY);
    if (!client && !key && !baseURL && !process.env.OPENAI_BASE_URL) {
      throw new RagError('INVALID_ARGUMENT', 'OpenAI needs a key. Set OPENAI_API_KEY, or pass apiKey.');
    }
    // The SDK demands a key even for a local server that has none.
    client ??= new CompatibleClient({
      apiKey: key || 'none',
      ...(baseURL && { baseURL, ...withoutEnvironment(key || 'none') }),
    });
    return client;
  };
  const server = (): string | undefined =>
    client ? serverOf(client.baseURL) : baseURL ? serverOf(baseURL) : environmentServer();
  return Object.assign(get, { server });
}

/** Where the SDK sends requests when it is given no base URL. */
const environmentServer = (): string | undefined =>
  serverOf(process.env.OPENAI_BASE_URL?.trim() || 'https://api.openai.com/v1');

// What the environment holds for OpenAI, which may be a gateway's key, is not for another server.
function withoutEnvironment(key: string): ClientOptions {
  const names = process.env.OPENAI_CUSTOM_HEADERS?.match(/^[^:\n]+(?=:)/gm) ?? [];
  const removed = Object.fromEntries(names.map((name) => [name.trim().toLowerCase(), null]));
  return { organization: null, project: null, defaultHeaders: { ...removed, authorization: `Bearer ${key}` } };
}

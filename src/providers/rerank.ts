import { RagError } from '../errors.js';
import type { Reranker } from '../models.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { parseBody, withRetries } from './retry.js';
import { ShrinkingBatches } from './shrinking-batches.js';
import { bestScore } from './windows.js';

/** How to reach a reranking API. */
export interface RerankerOptions {
  /** Default: COHERE_API_KEY, VOYAGE_API_KEY or JINA_API_KEY. Those are not sent to a `url` given here. */
  apiKey?: string;
  /** The whole URL of the rerank route, in place of the provider's. */
  url?: string;
  /** Retries after a rate limit or a passing fault. Default 2, because a search is waiting. */
  maxRetries?: number;
  /** How long one request may take. Default 30,000. */
  timeoutMs?: number;
}

interface Api {
  name: string;
  url?: string;
  keyVariable?: string;
  resultsField: 'results' | 'data';
  /** Every score is wanted, so no top_n or top_k is sent. */
  fields?: object;
  /** The limit on one request, in which the query counts once for each document. */
  tokensPerRequest?: number;
}

const documentsPerRequest = 1000;

/** Reranks with Cohere, for example `rerank-v3.5`. */
export function cohereReranker(model: string, options: RerankerOptions = {}): Reranker {
  return httpReranker(
    { name: 'cohere', url: 'https://api.cohere.com/v2/rerank', keyVariable: 'COHERE_API_KEY', resultsField: 'results' },
    model,
    options,
  );
}

/** Reranks with Voyage, for example `rerank-2.5`. */
export function voyageReranker(model: string, options: RerankerOptions = {}): Reranker {
  const api = { name: 'voyage', url: 'https://api.voyageai.com/v1/rerank', keyVariable: 'VOYAGE_API_KEY' };
  return httpReranker(
    { ...api, resultsField: 'data', fields: { truncation: false }, tokensPerRequest: 600_000 },
    model,
    options,
  );
}

/** Reranks with Jina. */
export function jinaReranker(model: string, options: RerankerOptions = {}): Reranker {
  const api = { name: 'jina', url: 'https://api.jina.ai/v1/rerank', keyVariable: 'JINA_API_KEY' };
  return httpReranker({ ...api, resultsField: 'results', fields: { return_documents: false } }, model, options);
}

/** Reranks with a server that has Cohere's and Jina's shape, such as vLLM at `http://localhost:8000/v1/rerank`. */
export function compatibleReranker(model: string, options: RerankerOptions & { url: string }): Reranker {
  return httpReranker({ name: 'compatible', resultsField: 'results' }, model, options);
}

function httpReranker(api: Api, model: string, options: RerankerOptions): Reranker {
  const what = `${api.name}Reranker`;
  checkValue(`${what}: model`, model, is.string);
  checkOptions(what, options, {
    apiKey: is.string,
    url: api.url ? is.url : is.required(is.url),
    maxRetries: is.integer(0),
    timeoutMs: is.integer(1, 2 ** 31 - 1),
  });
  const { url = api.url!, maxRetries = 2, timeoutMs = 30_000 } = options;
  const id = `${api.name}:${model}`;

  const findKey = (): string | undefined => options.apiKey || (options.url ? undefined : process.env[api.keyVariable!]);
  const batches = new ShrinkingBatches(documentsPerRequest, bestScore);

  async function post(query: string, documents: string[], signal: AbortSignal): Promise<unknown> {
    const key = findKey();
    if (!key && !options.url)
      throw new RagError('INVALID_ARGUMENT', `${what} needs a key. Set ${api.keyVariable}, or pass apiKey.`);
    const response = await fetch(url, {
      method: 'POST',
      headers: { 'content-type': 'application/json', ...(key && { authorization: `Bearer ${key.trim()}` }) },
      body: JSON.stringify({ model, query, documents, ...api.fields }),
      signal,
    });
    if (response.ok) return response.json();
    const { status, headers } = response;
    const body = await response.text();
    throw Object.assign(new Error(`HTTP ${status}: ${body.slice(0, 1000)}`), {
      status,
      headers,
      error: parseBody(body) || {},
    });
  }

  async function score(query: string, documents: string[], signal: AbortSignal | undefined): Promise<number[]> {
    const secrets = (): string[] => [findKey() ?? '', query, ...documents];
    const reply = await withRetries(`Reranking with ${id}`, { maxRetries, timeoutMs, signal, secrets }, (attempt) =>
      post(query, documents, attempt),
    );
    const results: unknown = Object(reply)[api.resultsField];
    const sorted = Array.isArray(results) ? results.toSorted((a, b) => a?.index - b?.index) : [];
    if (
      sorted.length !== documents.length ||
      sorted.some((result, at) => result?.index !== at || !Number.isFinite(result.relevance_score))
    ) {
      throw new RagError(
        'PROVIDER_FAILED',
        `The reply of ${id} does not hold one indexed score for each of ${documents.length} texts.`,
      );
    }
    return sorted.map((result) => result.relevance_score);
  }

  return {
    id,
    async rerank(query, texts, { signal }) {
      let scores: number[] = [];
      for (const group of withinTokens(query, texts, api.tokensPerRequest))
        scores = scores.concat(await batches.send(group, (documents) => score(query, documents, signal)));
      return scores;
    },
  };
}

/** Groups texts in order. The provider's tokenizer is not at hand, but no text has more tokens than bytes. */
function withinTokens(query: string, texts: string[], limit = Infinity): string[][] {
  const groups: string[][] = [];
  let bytes = 0;
  for (const text of texts) {
    const size = Buffer.byteLength(query) + Buffer.byteLength(text);
    if (groups.length === 0 || bytes + size > limit) {
      groups.push([]);
      bytes = 0;
    }
    groups.at(-1)!.push(text);
    bytes += size;
  }
  return groups;
}

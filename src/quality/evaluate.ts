import type { AnswerOptions } from '../answer/answer.js';
import { answer, answerChecks } from '../answer/answer.js';
import { Chat } from '../answer/chat.js';
import { fence, judgePrompt } from '../answer/prompt.js';
import { sql } from '../db/sql.js';
import type { Query } from '../embed/query.js';
import { parseQuery } from '../embed/query.js';
import { notify, RagError } from '../errors.js';
import type { ChatModel } from '../models.js';
import { search } from '../search/search.js';
import type { Metadata } from '../store/filter-types.js';
import type { Handle } from '../store/handle.js';
import { documentKeys, matchesDocument } from '../store/keys.js';
import { NamespaceStore } from '../store/store.js';
import type { Check } from '../support/check.js';
import { checkProperties, is, isObject } from '../support/check.js';
import { cleanText } from '../support/clean.js';
import type { Metrics } from './metrics.js';
import { mean, measure, percentile } from './metrics.js';

/** A question, with the documents that answer it. */
export interface EvaluationCase {
  query: Query;
  /** Document ids, or a grade for each; higher is more relevant, and 0 is not. */
  relevant: readonly string[] | Readonly<Record<string, number>> | ReadonlyMap<string, number>;
  /** Text that a right answer holds, in any case. With several, it must hold all. */
  answerContains?: string | readonly string[];
}

/** Options of `evaluate`, besides those of `search` and, with a model, of `answer`. */
export interface EvaluateOptions<Meta = Metadata> extends Omit<AnswerOptions<Meta>, 'model' | 'history'> {
  /** How many documents count. Default 10. */
  k?: number;
  /** Also answers each question. */
  model?: ChatModel;
  /** Judges whether each answer keeps to its sources. Default: `model`. */
  judge?: ChatModel;
  onProgress?: (progress: { done: number; total: number }) => void;
}

/** How one case went. */
export interface CaseResult extends Metrics {
  /** The query's text. */
  query: string;
  relevant: string[];
  /** The top k documents. */
  retrieved: string[];
  latencyMs: number;
  /** With a model. Null is for no `answerContains`, and for no sources or no clear verdict. */
  answer?: { text: string; containsExpected: boolean | null; modelJudgedFaithful: boolean | null };
}

/** The means over all cases, at k. */
export interface Evaluation extends Metrics {
  k: number;
  latencyMs: { p50: number; p95: number };
  /** With a model: the share of true among the cases that are not null. */
  answers?: { containsExpected: number | null; modelJudgedFaithful: number | null };
  /** Relevant documents that the namespace lacks, so that no search can find them. */
  missing: string[];
  cases: CaseResult[];
}

const { history: _, ...shared } = answerChecks;
export const evaluateChecks: Record<keyof EvaluateOptions, Check> = {
  ...shared,
  k: is.integer(1, 1000),
  model: is.objectWith('stream'),
  judge: is.objectWith('stream'),
  onProgress: is.function,
};

export async function evaluate<Meta>(
  handle: Handle,
  cases: readonly EvaluationCase[],
  options: EvaluateOptions<Meta>,
): Promise<Evaluation> {
  const { k = 10, model, judge = model, onProgress, ...answerOptions } = options;
  if (!Array.isArray(cases) || cases.length === 0)
    throw new RagError('INVALID_ARGUMENT', 'evaluate needs an array of at least one case.');
  const allGrades = cases.map((one, at) => gradesOf(one, `Case ${at + 1}`, model !== undefined));
  const store = new NamespaceStore({ ...handle, logsQueries: false });

  const results: CaseResult[] = [];
  for (const [at, one] of cases.entries()) {
    const { hits, timings } = await search(
      store,
      one.query,
      { ...answerOptions, limit: k, perDocument: 1 },
      { declineBelow: options.declineBelow },
    );
    const retrieved = hits.map(({ documentId }) => documentId);
    const [query, grades] = [parseQuery(one.query).text ?? '', allGrades[at]!];
    results.push({
      query,
      relevant: [...grades.keys()],
      retrieved,
      ...measure(retrieved, grades, k),
      latencyMs: timings.totalMs,
      ...(model && { answer: await checkAnswer(store, query, one, { ...answerOptions, model }, judge!) }),
    });
    notify(onProgress, { done: at + 1, total: cases.length });
  }

  const average = (metric: keyof Metrics): number => mean(results.map((result) => result[metric]));
  const share = (check: 'containsExpected' | 'modelJudgedFaithful'): number | null => {
    const verdicts = results.flatMap((result) => result.answer![check] ?? []);
    return verdicts.length > 0 ? mean(verdicts.map(Number)) : null;
  };
  const latencies = results.map(({ latencyMs }) => latencyMs);
  return {
    k,
    ndcg: average('ndcg'),
    recall: average('recall'),
    mrr: average('mrr'),
    hitRate: average('hitRate'),
    latencyMs: { p50: percentile(latencies, 0.5), p95: percentile(latencies, 0.95) },
    ...(model && {
      answers: { containsExpected: share('containsExpected'), modelJudgedFaithful: share('modelJudgedFaithful') },
    }),
    missing: await findMissing(store, [...new Set(results.flatMap(({ relevant }) => relevant))], options.signal),
    cases: results,
  };
}

async function findMissing(store: NamespaceStore, ids: string[], signal: AbortSignal | undefined): Promise<string[]> {
  const rows = await store.read(signal, (tx) =>
    tx.query<{ id: string }>(sql`
          select id from ${documentKeys(tx, ids.map(cleanText))}, rag.documents where ${matchesDocument('documents')}`),
  );
  const stored = new Set(rows?.map(({ id }) => id));
  return ids.filter((id) => !stored.has(id));
}

function gradesOf(one: EvaluationCase, what: string, needsText: boolean): Map<string, number> {
  const isGrades = (value: unknown): boolean =>
    isObject(value) && (value instanceof Map ? [...value.values()] : Object.values(value)).every(Number.isFinite);
  checkProperties(what, one, {
    query: is.required(is.either(is.string, is.object)),
    relevant: is.required(
      is.either(is.arrayOf(is.string), { accepts: isGrades, expected: 'a map of document id to grade' }),
    ),
    answerContains: is.either(is.string, is.arrayOf(is.string)),
  });
  const { text, vector } = parseQuery(one.query);
  if (!text && (needsText || !vector)) throw new RagError('INVALID_ARGUMENT', `${what} has no question.`);
  const { relevant } = one;
  const entries: [string, number][] = Array.isArray(relevant)
    ? relevant.map((id) => [id, 1])
    : relevant instanceof Map
      ? [...relevant]
      : Object.entries(relevant);
  const grades = new Map(entries.filter(([, grade]) => grade > 0));
  if (grades.size === 0)
    throw new RagError(
      'INVALID_ARGUMENT',
      `${what} has no relevant document, so nothing can be measured. Leave it out.`,
    );
  return grades;
}

async function checkAnswer<Meta>(
  store: NamespaceStore,
  question: string,
  { answerContains }: EvaluationCase,
  options: AnswerOptions<Meta>,
  judge: ChatModel,
): Promise<CaseResult['answer']> {
  const { text, passages } = await answer(store.handle, question, options);
  const plain = (words: string): string => words.normalize('NFKC').toLowerCase().replace(/\s+/g, ' ');
  const chat = new Chat(judge, store.database.emit, options.signal);
  const reply = passages.length > 0 ? await chat.complete(judgePrompt(passages.map(fence).join('\n\n'), text)) : '';
  const verdict = /^\W*(un|not )?supported\b/i.exec(reply);
  return {
    text,
    containsExpected:
      answerContains === undefined ? null : [answerContains].flat().every((part) => plain(text).includes(plain(part))),
    modelJudgedFaithful: verdict && !verdict[1],
  };
}

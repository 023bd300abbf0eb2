import { RagError } from '../errors.js';
import type { ChatModel, Usage } from '../models.js';
import { logQuery, toLogged } from '../search/log.js';
import type { Metadata } from '../store/filter-types.js';
import type { Handle } from '../store/handle.js';
import { followingSwaps } from '../store/store.js';
import type { Check } from '../support/check.js';
import { checkValue, is, isObject } from '../support/check.js';
import { cleanText } from '../support/clean.js';
import { checkBytes, limits } from '../support/limits.js';
import { Chat, type Piece } from './chat.js';
import { findCitations, removeCitations } from './citations.js';
import { buildContext, type ContextOptions, contextChecks } from './context.js';
import type { Passage } from './prompt.js';
import { answerPrompt, rewritePrompt, type Turn } from './prompt.js';

/** Options of `answer` and `streamAnswer`, besides those of `context`. */
export interface AnswerOptions<Meta = Metadata> extends ContextOptions<Meta> {
  model: ChatModel;
  /** Earlier turns, oldest first. With them, the model first rewrites the question so that it stands alone. */
  history?: readonly Turn[];
  /** Added to the system prompt. */
  instructions?: string;
  /** The reply when nothing is found. */
  noAnswer?: string;
}

/** A model's answer, with its sources. */
export interface Answer<Meta = Metadata> {
  text: string;
  /** The passages that `text` cites, in the order of first mention. */
  citations: Passage<Meta>[];
  /** Whether it cites any passage. */
  grounded: boolean;
  /** Of all calls to the model. Zero if the model reports none. */
  usage: Usage;
  /** All that the model was given. */
  passages: Passage<Meta>[];
  /** What was searched for. */
  query: string;
}

/**
 * What a streamed answer gives: its sources, then its text in pieces, then the whole. A piece with `restart` replaces
 * the text before it, which turned out to be the model's reasoning.
 */
export type AnswerEvent<Meta = Metadata> =
  | { type: 'sources'; passages: Passage<Meta>[] }
  | { type: 'text'; text: string; restart?: boolean }
  | ({ type: 'done' } & Answer<Meta>);

export const answerChecks: Record<keyof AnswerOptions, Check> = {
  ...contextChecks,
  model: is.required(is.objectWith('stream')),
  history: is.arrayOf({
    accepts: (turn) =>
      isObject(turn) && (turn.role === 'user' || turn.role === 'assistant') && typeof turn.content === 'string',
    expected: "{ role: 'user' or 'assistant', content }",
  }),
  instructions: is.string,
  noAnswer: is.string,
};

const nothingFound = 'Nothing in the documents bears on this question.';

export function checkQuestion(question: string): void {
  checkValue('The question', question, is.string);
  checkBytes('The question', question, limits.queryBytes);
}

export async function* answerEvents<Meta>(
  handle: Handle,
  question: string,
  { model, history: turns = [], instructions, noAnswer = nothingFound, ...options }: AnswerOptions<Meta>,
): AsyncGenerator<AnswerEvent<Meta>> {
  const started = performance.now();
  const chat = new Chat(model, handle.database.emit, options.signal);
  // The numbers in an earlier answer meant that turn's sources, of which there were presumably no more than now.
  const mostSources = Math.max(10, options.limit ?? 0);
  const history = turns.map(({ role, content }) => ({
    role,
    content: role === 'assistant' ? removeCitations(content, mostSources) : content,
  }));
  const query =
    history.length > 0 && question.trim() ? await chat.complete(rewritePrompt(question, history)) : question;
  if (query !== question && query === '')
    throw new RagError('PROVIDER_FAILED', 'The chat model gave no text when asked to rewrite the follow-up.');
  const { context, hits, store } = await followingSwaps(handle, async (opened) => ({
    ...(await buildContext(opened, query, options)),
    store: opened,
  }));
  const { passages } = context;
  yield { type: 'sources', passages };

  let text = '';
  const pieces: AsyncIterable<Piece> | Piece[] =
    passages.length > 0
      ? chat.stream(answerPrompt(question, context.text, history, instructions))
      : [{ text: noAnswer }];
  for await (const piece of pieces) {
    text = (piece.restart ? '' : text) + piece.text;
    yield { type: 'text', ...piece };
  }
  const citations = findCitations(text, passages);
  const used = passages.map((passage) => ({ ...toLogged(passage), cited: citations.includes(passage) }));
  await logQuery(store, { question: cleanText(query), hits, passages: used, durationMs: performance.now() - started });
  yield { type: 'done', text, citations, grounded: citations.length > 0, usage: chat.usage, passages, query };
}

export async function answer<Meta>(
  handle: Handle,
  question: string,
  options: AnswerOptions<Meta>,
): Promise<Answer<Meta>> {
  let last: AnswerEvent<Meta> | undefined;
  for await (last of answerEvents(handle, question, options));
  const { type: _, ...whole } = last as AnswerEvent<Meta> & { type: 'done' };
  return whole;
}

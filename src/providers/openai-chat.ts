import type OpenAI from 'openai';
import type { Stream } from 'openai/streaming';
import { RagError } from '../errors.js';
import type { ChatMessage, ChatModel } from '../models.js';
import { abortError } from '../support/abort.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { describeCut, isNaturalEnd, isPlaceholder } from './finish-reason.js';
import { connectionChecks, lazyClient, type OpenAIConnection } from './openai-client.js';
import { IdleTimeout, promptAdvice, withRetries } from './retry.js';
import { withoutThinking } from './thinking.js';

/** Options of `openaiChat`. None is sent unless it is given, because reasoning models refuse some. */
export interface OpenAIChatOptions extends OpenAIConnection {
  /** Reasoning counts against it. An answer that reaches it is an error. */
  maxOutputTokens?: number;
  temperature?: number;
  /** Such as `low` or `high`; the values depend on the model. */
  reasoningEffort?: string;
}

/** What compatible servers differ in. */
interface Dialect {
  limitField: 'max_tokens' | 'max_completion_tokens';
  asksForUsage: boolean;
}

/**
 * Whether the server may have refused a field as such. A complaint about the field's value is no such refusal: another
 * name for the limit could be ignored in silence.
 */
function mayRefuse(failure: unknown, field: string): boolean {
  const { status, error, message } = Object(failure);
  if (status !== 400 && status !== 422) return false;
  // The SDK drops a JSON body that has no `error`, as Mistral's has not. Asking for usage is safe to give up on a guess.
  if (field === 'stream_options' && /\(no body\)$/.test(message)) return true;
  const reason = `${message} ${JSON.stringify(error)}`;
  if (!reason.includes(field)) return false;
  return (
    field === 'stream_options' ||
    /unsupported.param|not supported|unrecognized|unknown|extra.(forbidden|inputs)/i.test(reason)
  );
}

// Mistral's reasoning models give a list of parts, where the reasoning is a part of another type.
const textOf = (content: unknown): string =>
  Array.isArray(content)
    ? content.map((part) => (part?.type === 'text' ? textOf(part.text) : '')).join('')
    : typeof content === 'string'
      ? content
      : '';

/** A chat model of OpenAI or a compatible server, through Chat Completions. */
export function openaiChat(model: string, options: OpenAIChatOptions = {}): ChatModel {
  checkValue('openaiChat: model', model, is.string);
  checkOptions('openaiChat', options, {
    ...connectionChecks,
    maxOutputTokens: is.integer(1),
    temperature: is.between(0, 2),
    reasoningEffort: is.string,
  });
  const { maxOutputTokens, temperature, reasoningEffort, maxRetries = 5, timeoutMs = 120_000 } = options;
  const client = lazyClient(options);
  // OpenAI's reasoning models refuse max_tokens, and Ollama reads nothing else. The name is only a first guess.
  let accepted: Dialect = {
    limitField: /^(ft:)?(o\d|gpt-\d|chatgpt)/.test(model) ? 'max_completion_tokens' : 'max_tokens',
    asksForUsage: true,
  };
  const failed = (problem: string, cause?: unknown): RagError =>
    new RagError('PROVIDER_FAILED', `The answer of ${model} ${problem}`, { cause });

  /** Starts a reply, in another dialect if the server refuses this one. One that works is kept for later calls. */
  async function open(messages: ChatMessage[], signal: AbortSignal): Promise<Stream<OpenAI.ChatCompletionChunk>> {
    let dialect = accepted;
    let maySwapLimit = maxOutputTokens !== undefined;
    for (;;) {
      const body: OpenAI.ChatCompletionCreateParamsStreaming = {
        model,
        messages,
        stream: true,
        ...(dialect.asksForUsage && { stream_options: { include_usage: true } }),
        temperature,
        reasoning_effort: reasoningEffort as OpenAI.ReasoningEffort | undefined,
        [dialect.limitField]: maxOutputTokens,
      };
      try {
        const stream = await client().chat.completions.create(body, { signal, maxRetries: 0, timeout: timeoutMs });
        accepted = dialect;
        return stream;
      } catch (error) {
        if (dialect.asksForUsage && mayRefuse(error, 'stream_options')) {
          dialect = { ...dialect, asksForUsage: false };
        } else if (maySwapLimit && mayRefuse(error, dialect.limitField)) {
          maySwapLimit = false;
          dialect = {
            ...dialect,
            limitField: dialect.limitField === 'max_tokens' ? 'max_completion_tokens' : 'max_tokens',
          };
        } else throw error;
      }
    }
  }

  return {
    async *stream(messages, { signal }) {
      const idleTimeout = new IdleTimeout(timeoutMs, signal);
      const secrets = (): string[] => [client().apiKey ?? '', ...messages.map(({ content }) => content)];
      const retrying = { maxRetries, timeoutMs, signal, secrets, ifTooLong: promptAdvice };
      const stream = await withRetries(`Asking ${model}`, retrying, (attempt) => open(messages, attempt));

      const chunks = stream[Symbol.asyncIterator]();
      const spoken = withoutThinking();
      let finish: string | undefined;
      let cause: unknown;
      // Also while the reader pauses, an abort must end the request.
      const stop = (): void => stream.controller.abort();
      signal?.addEventListener('abort', stop);
      try {
        for (
          let next = await idleTimeout.waitFor(chunks.next());
          !next.done;
          next = await idleTimeout.waitFor(chunks.next())
        ) {
          const { choices, usage } = next.value;
          const choice = choices?.[0];
          // A later "stop" does not undo a cut.
          const reason = String(choice?.finish_reason || '');
          if (!isPlaceholder(reason) && (finish === undefined || isNaturalEnd(finish))) finish = reason;
          const piece = spoken(textOf(choice?.delta?.content) || choice?.delta?.refusal || '', finish !== undefined);
          // First, so that a reader who stops at this text has the usage.
          if (usage) yield { usage: { inputTokens: usage.prompt_tokens, outputTokens: usage.completion_tokens } };
          if (piece.text || piece.restart) yield piece;
        }
      } catch (error) {
        cause = error;
      } finally {
        signal?.removeEventListener('abort', stop);
        stop();
      }
      // The SDK ends an aborted stream as if it were complete.
      if (signal?.aborted) throw abortError(signal);
      if (finish === undefined)
        throw failed(idleTimeout.hasRunOut ? `stalled for ${timeoutMs} ms.` : 'broke off. Ask again.', cause);
      if (!isNaturalEnd(finish)) throw failed(describeCut(finish), cause);
    },
  };
}

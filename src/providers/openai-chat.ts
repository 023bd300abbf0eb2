import type OpenAI from 'openai';
import { RagError } from '../errors.js';
import type { ChatModel } from '../models.js';
import { abortError } from '../support/abort.js';
import { checkOptions, checkValue, is } from '../support/check.js';
import { connectionChecks, lazyClient, type OpenAIConnection } from './openai-client.js';
import { IdleTimeout, withRetries } from './retry.js';
import { withoutThinking } from './thinking.js';

/** Options of `openaiChat`. None is sent unless it is given, because reasoning models refuse some. */
export interface OpenAIChatOptions extends OpenAIConnection {
  /** Reasoning counts against it. An answer that reaches it is an error. */
  maxOutputTokens?: number;
  temperature?: number;
  /** Such as `low` or `high`; the values depend on the model. */
  reasoningEffort?: string;
}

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
  // OpenAI's reasoning models refuse max_tokens, and Ollama reads nothing else.
  const limitField = /^(ft:)?(o\d|gpt-\d|chatgpt)/.test(model) ? 'max_completion_tokens' : 'max_tokens';
  const failed = (problem: string, cause?: unknown): RagError =>
    new RagError('PROVIDER_FAILED', `The answer of ${model} ${problem}`, { cause });

  return {
    async *stream(messages, { signal }) {
      const body: OpenAI.ChatCompletionCreateParamsStreaming = {
        model,
        messages,
        stream: true,
        stream_options: { include_usage: true },
        temperature,
        reasoning_effort: reasoningEffort as OpenAI.ReasoningEffort | undefined,
        [limitField]: maxOutputTokens,
      };
      const idleTimeout = new IdleTimeout(timeoutMs, signal);
      const stream = await withRetries(`Asking ${model}`, { maxRetries, timeoutMs, signal }, (attempt) =>
        client().chat.completions.create(body, { signal: attempt, maxRetries: 0, timeout: timeoutMs }),
      );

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
          // Some servers send an empty reason with every piece.
          finish = choice?.finish_reason || finish;
          const text = spoken(choice?.delta?.content || choice?.delta?.refusal || '', finish !== undefined);
          if (text) yield { text };
          if (usage) yield { usage: { inputTokens: usage.prompt_tokens, outputTokens: usage.completion_tokens } };
        }
      } catch (error) {
        cause = error;
      } finally {
        signal?.removeEventListener('abort', stop);
        stop();
      }
      // The SDK ends an aborted stream as if it were complete.
      if (signal?.aborted) throw abortError(signal);
      if (finish === undefined || finish === 'abort' || finish === 'error')
        throw failed(idleTimeout.hasRunOut ? `stalled for ${timeoutMs} ms.` : 'broke off. Ask again.', cause);
      if (finish.endsWith('length'))
        throw failed('reached its token limit. Raise maxOutputTokens, which reasoning also uses up.');
      if (finish === 'content_filter') throw failed("was stopped by the provider's content filter.");
    },
  };
}

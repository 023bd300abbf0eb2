import type { Emit } from '../events.js';
import type { ChatMessage, ChatModel, Usage } from '../models.js';
import { modelFailure, throwIfAborted, untilAborted } from '../support/abort.js';

/** The calls to a chat model that make up one piece of work, with their usage added up. */
export class Chat {
  readonly usage: Usage = { inputTokens: 0, outputTokens: 0 };

  constructor(
    private readonly model: ChatModel,
    private readonly emit: Emit,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async *stream(messages: ChatMessage[]): AsyncGenerator<string> {
    const { signal } = this;
    throwIfAborted(signal);
    const started = performance.now();
    let usage: Usage = { inputTokens: 0, outputTokens: 0 };
    let parts: AsyncIterator<{ text: string } | { usage: Usage }> | undefined;
    try {
      parts = this.model.stream(messages, { signal })[Symbol.asyncIterator]();
      for (
        let next = await untilAborted(parts.next(), signal);
        !next.done;
        next = await untilAborted(parts.next(), signal)
      ) {
        const part: { text?: string; usage?: Usage } = next.value;
        usage = part.usage ?? usage;
        if (part.text) yield part.text;
      }
    } catch (error) {
      throw modelFailure(error, 'The chat model', signal);
    } finally {
      // Not awaited: after an abort, the model may be stuck.
      parts?.return?.().catch(() => {});
    }
    this.usage.inputTokens += usage.inputTokens;
    this.usage.outputTokens += usage.outputTokens;
    this.emit({ type: 'chat', ...usage, durationMs: performance.now() - started });
  }

  async complete(messages: ChatMessage[]): Promise<string> {
    let text = '';
    for await (const piece of this.stream(messages)) text += piece;
    return text.trim();
  }
}

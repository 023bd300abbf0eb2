import type { Emit } from '../events.js';
import type { ChatMessage, ChatModel, Usage } from '../models.js';
import { modelFailure, throwIfAborted, untilAborted } from '../support/abort.js';

/** Text of a reply. With `restart`, it replaces all that came before. */
export interface Piece {
  text: string;
  restart?: boolean;
}

/** The calls to a chat model that make up one piece of work, with their usage added up. */
export class Chat {
  readonly usage: Usage = { inputTokens: 0, outputTokens: 0 };

  constructor(
    private readonly model: ChatModel,
    private readonly emit: Emit,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async *stream(messages: ChatMessage[]): AsyncGenerator<Piece> {
    const { signal } = this;
    throwIfAborted(signal);
    const started = performance.now();
    let usage: Usage | undefined;
    let parts: AsyncIterator<Piece | { usage: Usage }> | undefined;
    try {
      parts = this.model.stream(messages, { signal })[Symbol.asyncIterator]();
      for (
        let next = await untilAborted(parts.next(), signal);
        !next.done;
        next = await untilAborted(parts.next(), signal)
      ) {
        const part: Partial<Piece> & { usage?: Usage } = next.value;
        usage = part.usage ?? usage;
        if (part.restart) yield { text: part.text ?? '', restart: true };
        else if (part.text) yield { text: part.text };
      }
      usage ??= { inputTokens: 0, outputTokens: 0 };
    } catch (error) {
      throw modelFailure(error, 'The chat model', signal);
    } finally {
      // Not awaited: after an abort, the model may be stuck.
      parts?.return?.().catch(() => {});
      // A reply that was stopped, or that failed, is paid for too.
      if (usage) {
        this.usage.inputTokens += usage.inputTokens;
        this.usage.outputTokens += usage.outputTokens;
        this.emit({ type: 'chat', ...usage, durationMs: performance.now() - started });
      }
    }
  }

  async complete(messages: ChatMessage[]): Promise<string> {
    let text = '';
    for await (const piece of this.stream(messages)) text = (piece.restart ? '' : text) + piece.text;
    return text.trim();
  }
}

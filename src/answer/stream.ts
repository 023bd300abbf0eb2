import type { RagError } from '../errors.js';
import type { Metadata } from '../store/filter-types.js';
import type { Handle } from '../store/handle.js';
import { type AnswerEvent, type AnswerOptions, answerEvents } from './answer.js';

/** An answer as it is written. Read it once: by `for await`, or as a Response. Nothing starts before that. */
export interface AnswerStream<Meta = Metadata> extends AsyncIterable<AnswerEvent<Meta>> {
  /**
   * The events as JSON Lines. A failure ends them with `{ type: 'error', code }`, and raises a warning event that has
   * the details. If the client goes away, the model is stopped.
   */
  toResponse(init?: ResponseInit): Response;
}

export function streamAnswer<Meta>(handle: Handle, question: string, options: AnswerOptions<Meta>): AnswerStream<Meta> {
  const cancelled = new AbortController();
  const signal = options.signal ? AbortSignal.any([options.signal, cancelled.signal]) : cancelled.signal;
  const events = answerEvents(handle, question, { ...options, signal });

  async function nextLine(): Promise<object | undefined> {
    try {
      return (await events.next()).value;
    } catch (cause) {
      const { code, message } = cause as RagError;
      if (code !== 'ABORTED')
        handle.database.emit({ type: 'warning', code: 'ANSWER_FAILED', collection: handle.name, message, cause });
      return { type: 'error', code };
    }
  }

  return {
    [Symbol.asyncIterator]: () => events,
    toResponse(init = {}) {
      const body = new ReadableStream<Uint8Array>({
        async pull(controller) {
          const line = await nextLine();
          if (cancelled.signal.aborted) return;
          if (line) controller.enqueue(new TextEncoder().encode(`${JSON.stringify(line)}\n`));
          else controller.close();
        },
        async cancel() {
          cancelled.abort();
          await events.return(undefined);
        },
      });
      const headers = new Headers({
        'content-type': 'application/x-ndjson; charset=utf-8',
        'cache-control': 'no-store, no-transform',
      });
      for (const [name, value] of new Headers(init.headers)) headers.append(name, value);
      return new Response(body, { ...init, headers });
    },
  };
}

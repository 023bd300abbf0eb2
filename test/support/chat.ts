// OpenAI's streamed Chat Completions, as documented.
import { demand, type Handler } from './http.js';

export const event = (data: object) => `data: ${JSON.stringify({ object: 'chat.completion.chunk', ...data })}\n\n`;
export const delta = (content: string | null, finish_reason: string | null = null) =>
  event({ choices: [{ index: 0, delta: { content }, finish_reason }] });

/** `write` gives the reply's text from the messages. */
export function completions(write: (messages) => string, finish = 'stop'): Handler {
  return ({ path, headers, body }, response) => {
    const {
      model,
      messages,
      stream,
      stream_options,
      temperature,
      max_tokens,
      max_completion_tokens,
      reasoning_effort,
      ...others
    } = body;
    demand(path === '/v1/chat/completions' && headers.authorization?.startsWith('Bearer '), 'wrong path or no key');
    demand(stream === true && Object.keys(others).length === 0, 'not a stream, or an unknown field');
    demand(
      messages.every(
        (one) =>
          ['system', 'user', 'assistant'].includes(one.role) &&
          typeof one.content === 'string' &&
          Object.keys(one).length === 2,
      ),
      'bad message',
    );
    const reasons = /^(o\d|gpt-5)/.test(model);
    demand(
      reasons ? temperature === undefined && max_tokens === undefined : reasoning_effort === undefined,
      'unsupported parameter',
    );
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    for (const piece of write(messages).match(/.{1,3}/gs) ?? []) response.write(delta(piece));
    response.write(delta(null, finish));
    if (stream_options?.include_usage)
      response.write(event({ choices: [], usage: { prompt_tokens: 100, completion_tokens: 7 } }));
    response.end('data: [DONE]\n\n');
  };
}

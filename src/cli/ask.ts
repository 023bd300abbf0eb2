import { type ChatModel, RagError } from '../index.js';
import type { Args, Command, Flag } from './command.js';
import { namespaceFlags, withCollection } from './connect.js';
import { print, printJson, printPiece } from './output.js';
import { rerankOptions } from './rerankers.js';
import { describeSource, question, searchFlags, searchOptions } from './search.js';
import { chooseRoute, modelOf, type Recorded } from './servers.js';

export const modelFlag: Flag = { value: 'name', help: 'a chat model of OpenAI, or of a compatible server' };

export const chatFlags: Record<string, Flag> = {
  'chat-base-url': {
    value: 'url',
    help: "the chat model's server, sent CHAT_API_KEY if set (default: that of the collection's embedder)",
  },
  'context-tokens': { value: 'n', help: 'the budget for passages (default: 4000)' },
};

/** The library's errors call the budget for passages `maxTokens`, but `--max-tokens` is the size of chunks. */
export function rethrowWithBudgetFlag(error: unknown): never {
  if (error instanceof RagError)
    error.message = error.message.replace(/(?<=Lower )maxTokens(?=,)|^maxTokens(?= is)/, '--context-tokens');
  throw error;
}

/** The model reads the passages, so it is held to the collection's server as the embedder is. */
export async function chatModel(args: Args, recorded: Recorded): Promise<ChatModel> {
  const { openaiChat } = await import('../providers/openai.js');
  const model = args.text('model') ?? 'gpt-5-mini';
  // This key goes only to a server named on the command line, never to one that the database names.
  const apiKey = process.env.CHAT_API_KEY;
  if (apiKey && args.has('chat-base-url')) return openaiChat(model, { baseURL: args.text('chat-base-url'), apiKey });
  const embedder = recorded.findLast(({ id, server, state }) => state === 'ready' && (server || modelOf(id)));
  const flag = args.has('base-url') && !args.has('chat-base-url') ? 'base-url' : 'chat-base-url';
  const { baseURL, refusal } = await chooseRoute(args, flag, embedder);
  if (refusal) throw refusal;
  if (!baseURL && !process.env.OPENAI_API_KEY && !process.env.OPENAI_BASE_URL) {
    throw new RagError(
      'INVALID_ARGUMENT',
      'Answers need a chat model. Set OPENAI_API_KEY, or OPENAI_BASE_URL for a compatible server, or give --chat-base-url. `pg-rag search` needs neither.',
    );
  }
  return openaiChat(model, { baseURL });
}

export const ask: Command = {
  usage: 'ask <question>',
  summary: 'Answer a question with a chat model, citing its sources',
  flags: {
    model: { ...modelFlag, help: `${modelFlag.help} (default: gpt-5-mini)` },
    ...chatFlags,
    instructions: { value: 'text', help: 'added to the system prompt' },
    compress: { help: 'keep only the sentences that bear on the question' },
    'decline-below': { value: 'n', help: 'find nothing unless a passage has this similarity, or every word' },
    'no-answer': { value: 'text', help: 'the reply when nothing is found' },
    ...searchFlags,
    ...namespaceFlags,
  },
  async run(args) {
    const text = question(args);
    const answering = {
      instructions: args.text('instructions'),
      maxTokens: args.number('context-tokens'),
      compress: args.has('compress'),
      declineBelow: args.number('decline-below'),
      noAnswer: args.text('no-answer'),
      ...(await rerankOptions(args)),
    };
    await withCollection(args, {}, async (docs, _embedder, recorded) => {
      const options = { ...searchOptions(args), ...answering, model: await chatModel(args, recorded) };
      if (args.has('json')) return printJson(await docs.answer(text, options));
      // What a pipe was given cannot be withdrawn, so it gets the answer only once that is whole.
      const isLive = process.stdout.isTTY;
      for await (const event of docs.streamAnswer(text, options)) {
        if (event.type === 'text' && isLive)
          printPiece(
            event.restart ? `\n\n(That was the model's reasoning. Its answer follows.)\n\n${event.text}` : event.text,
          );
        if (event.type !== 'done') continue;
        if (!isLive) printPiece(event.text);
        const sources = event.citations.map((passage) => `[${passage.number}] ${describeSource(passage)}`);
        print(`\n\n${event.grounded ? sources.join('\n') : 'No source is cited.'}`);
      }
    }).catch(rethrowWithBudgetFlag);
  },
};

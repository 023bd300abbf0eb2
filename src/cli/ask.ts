import { type ChatModel, RagError } from '../index.js';
import type { Args, Command, Flag } from './command.js';
import { namespaceFlags, withCollection } from './connect.js';
import { print, printJson, printPiece } from './output.js';
import { describeSource, question, searchFlags, searchOptions } from './search.js';

export const modelFlag: Flag = { value: 'name', help: 'a chat model of OpenAI, or of the server at OPENAI_BASE_URL' };

export async function chatModel(args: Args): Promise<ChatModel> {
  if (!process.env.OPENAI_API_KEY && !process.env.OPENAI_BASE_URL) {
    throw new RagError(
      'INVALID_ARGUMENT',
      'Answers need a chat model. Set OPENAI_API_KEY, or OPENAI_BASE_URL for a compatible server. `pg-rag search` needs neither.',
    );
  }
  return (await import('../providers/openai.js')).openaiChat(args.text('model') ?? 'gpt-5-mini');
}

export const ask: Command = {
  usage: 'ask <question>',
  summary: 'Answer a question with a chat model, citing its sources',
  flags: {
    model: { ...modelFlag, help: `${modelFlag.help} (default: gpt-5-mini)` },
    instructions: { value: 'text', help: 'added to the system prompt' },
    'context-tokens': { value: 'n', help: 'the budget for passages (default: 4000)' },
    compress: { help: 'keep only the sentences that bear on the question' },
    ...searchFlags,
    ...namespaceFlags,
  },
  async run(args) {
    const text = question(args);
    const answering = {
      model: await chatModel(args),
      instructions: args.text('instructions'),
      maxTokens: args.number('context-tokens'),
      compress: args.has('compress'),
    };
    await withCollection(args, {}, async (docs, embedder) => {
      const options = { ...searchOptions(args, embedder), ...answering };
      if (args.has('json')) return printJson(await docs.answer(text, options));
      for await (const event of docs.streamAnswer(text, options)) {
        if (event.type === 'text') printPiece(event.text);
        if (event.type !== 'done') continue;
        const sources = event.citations.map((passage) => `[${passage.number}] ${describeSource(passage)}`);
        print(`\n\n${event.grounded ? sources.join('\n') : 'No source is cited.'}`);
      }
    });
  },
};

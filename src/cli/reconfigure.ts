import type { Command } from './command.js';
import { collectionFlags, findCollection, withRag } from './connect.js';
import { chooseEmbedder } from './embedders.js';
import { counted, print, printJson, showProgress } from './output.js';

export const reconfigure: Command = {
  usage: 'reconfigure',
  summary: 'Change the chunking or language, from the stored text',
  flags: {
    language: { value: 'name', help: 'a Postgres text-search configuration' },
    'max-tokens': { value: 'n', help: 'the size of chunks' },
    'overlap-tokens': { value: 'n', help: 'their overlap' },
    ...collectionFlags,
  },
  async run(args) {
    args.expectNoWords();
    const result = await withRag(args, {}, async (rag) => {
      const recorded = await findCollection(args, rag);
      // A new language alone embeds nothing.
      const embeds = args.has('max-tokens') || args.has('overlap-tokens');
      const embedder = await chooseEmbedder(args, recorded, true, !embeds);
      // A refusal in the middle would leave the change unfinished.
      if (embedder?.refusal && embeds) throw embedder.refusal;
      return rag.collection(recorded.name, { embedder }).reconfigure({
        language: args.text('language'),
        chunking: { maxTokens: args.number('max-tokens'), overlapTokens: args.number('overlap-tokens') },
        signal: args.signal,
        onProgress: ({ documents }) => showProgress(null, counted(documents, 'document')),
      });
    });
    if (args.has('json')) printJson(result);
    else
      print(
        `${counted(result.documents, 'document')} rebuilt; ${counted(result.embedded, 'chunk')} (${counted(result.tokens, 'token')}) embedded.`,
      );
  },
};

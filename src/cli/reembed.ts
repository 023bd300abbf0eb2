import { RagError } from '../index.js';
import { type Command, UsageError } from './command.js';
import { collectionFlags, findCollection, withRag } from './connect.js';
import { reportEmbedding, showEmbedding } from './embed.js';
import { createEmbedder, exactly, recordedDimensions, requireEmbedder } from './embedders.js';
import { note, print, printJson } from './output.js';

const { embedder: _embedder, ...flags } = collectionFlags;

export const reembed: Command = {
  usage: 'reembed',
  summary: 'Change the model, while the old one keeps serving',
  flags: {
    to: {
      value: 'embedder',
      help: 'the new one: openai[:model], local[:model] or hash (matches spelling, not meaning)',
    },
    drop: { value: 'id', help: "instead, delete an embedder's vectors, once no app uses them" },
    ...flags,
  },
  async run(args) {
    args.expectNoWords();
    const [to, drop, dimensions] = [args.text('to'), args.text('drop'), args.number('dimensions')];
    if ((to === undefined) === (drop === undefined)) throw new UsageError('Give either --to or --drop.');
    return withRag(args, {}, async (rag) => {
      const { name, embedders } = await findCollection(args, rag);
      if (to !== undefined) {
        // The size of a compatible server's model is known only from the record.
        const result = await rag.collection(name).reembed({
          to: await requireEmbedder(
            args,
            to,
            dimensions ??
              (/^openai:(?!text-embedding-(3|ada)-)/.test(to) ? recordedDimensions(to, embedders) : undefined),
            embedders,
          ),
          signal: args.signal,
          onProgress: showEmbedding,
        });
        const before = embedders.map(({ id }) => id).join(', ');
        if (before)
          note(
            `The new embedder is ready. Deploy the app with it, then drop the old one's vectors with \`pg-rag reembed --drop <id>\` on this collection. Before this run it had: ${before}.`,
          );
        return reportEmbedding(args, result);
      }
      // The survivor first embeds what only the old one has.
      const survivor = embedders.findLast(
        (one) => one.state === 'ready' && (one.id !== drop || one.dimensions !== (dimensions ?? one.dimensions)),
      );
      const created = survivor && (await createEmbedder(args, survivor.id, survivor.dimensions, embedders));
      const embedder = created && exactly(survivor.id, created);
      if (!(await rag.collection(name, { embedder }).dropEmbeddings(drop!, { dimensions }))) {
        throw new RagError(
          'NOT_FOUND',
          `The collection has no such embedder. It has ${embedders.map(({ id }) => id).join(', ') || 'none'}.`,
        );
      }
      return void (args.has('json') ? printJson({ dropped: drop }) : print(`Dropped the vectors of ${drop}.`));
    });
  },
};

import type { Filter } from '../index.js';
import { type Command, UsageError } from './command.js';
import { findCollection, inNamespace, namedFlags, namespaceFlags, withRag } from './connect.js';
import { counted, print, printJson } from './output.js';

export const remove: Command = {
  usage: 'delete [ids...]',
  summary: 'Delete documents, or a whole collection',
  flags: {
    filter: { value: 'json', help: 'the documents that match this metadata filter' },
    all: { help: 'every document of the namespace' },
    drop: { help: 'the collection named by --collection, with all its namespaces and indexes' },
    namespace: namespaceFlags.namespace!,
    ...namedFlags,
  },
  async run(args) {
    const filter = args.json<Filter>('filter');
    if ([args.words.length > 0, args.has('filter'), args.has('all'), args.has('drop')].filter(Boolean).length !== 1) {
      throw new UsageError('Give ids, or one of --filter, --all and --drop.');
    }
    if (args.has('drop') && (!args.has('collection') || args.has('namespace')))
      throw new UsageError('--drop needs --collection, and takes no --namespace.');
    await withRag(args, {}, async (rag) => {
      const { name } = await findCollection(args, rag);
      if (args.has('drop')) {
        await rag.dropCollection(name);
        return args.has('json') ? printJson({ dropped: name }) : print(`Dropped the collection ${name}.`);
      }
      const docs = inNamespace(args, rag.collection(name));
      const deleted = await (args.has('all')
        ? docs.clear()
        : docs.delete(args.has('filter') ? { filter: filter! } : { ids: args.words }));
      return args.has('json') ? printJson({ deleted }) : print(`Deleted ${counted(deleted, 'document')}.`);
    });
  },
};

import { RagError } from '../index.js';
import type { Command } from './command.js';
import { findCollection, inNamespace, namedFlags, namespaceFlags, withRag } from './connect.js';
import { print, printJson } from './output.js';

export const noDocument = (id: string): RagError =>
  new RagError('NOT_FOUND', `There is no document ${JSON.stringify(id)}.`);

export const get: Command = {
  usage: 'get <id>',
  summary: "Print a document's text",
  flags: { namespace: namespaceFlags.namespace!, ...namedFlags },
  async run(args) {
    const id = args.onlyWord('document id');
    const document = await withRag(args, {}, async (rag) =>
      inNamespace(args, rag.collection((await findCollection(args, rag)).name)).get(id),
    );
    if (!document) throw noDocument(id);
    return void (args.has('json') ? printJson(document) : print(document.text.replace(/\r?\n$/, '')));
  },
};

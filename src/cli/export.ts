import { createWriteStream } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { type Command, UsageError } from './command.js';
import { findCollection, namedFlags, withRag } from './connect.js';
import { escapeControls, note } from './output.js';

const { json: _json, ...flags } = namedFlags;

export const exportCommand: Command = {
  usage: 'export [file]',
  summary: 'Write a collection, with its vectors, as JSON Lines',
  flags,
  async run(args) {
    const [file, ...rest] = args.words;
    if (rest.length > 0) throw new UsageError('Give one file, or none for standard output.');
    await withRag(args, {}, async (rag) => {
      const { name } = await findCollection(args, rag);
      async function* lines(): AsyncGenerator<string> {
        for await (const line of rag.exportCollection(name)) yield escapeControls(line);
      }
      if (!file) return pipeline(lines, process.stdout, { signal: args.signal, end: false });
      // An export that fails must not replace an earlier one.
      const partial = `${file}.partial`;
      try {
        await pipeline(lines, createWriteStream(partial), { signal: args.signal });
        await rename(partial, file);
      } finally {
        await rm(partial, { force: true });
      }
      note(`Wrote ${name} to ${file}.`);
    });
  },
};

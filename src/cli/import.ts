import { createReadStream, existsSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { RagError } from '../index.js';
import { type Command, UsageError } from './command.js';
import { databaseFlags, withRag } from './connect.js';
import { counted, print, printJson } from './output.js';

export const importCommand: Command = {
  usage: 'import <file | ->',
  summary: 'Read a collection that export wrote; nothing is embedded',
  flags: { collection: { value: 'name', help: 'its name here (default: as exported)' }, ...databaseFlags },
  async run(args) {
    const [file, ...rest] = args.words;
    if (!file || rest.length > 0) throw new UsageError('Give one file, or - for standard input.');
    if (file !== '-' && !existsSync(file)) throw new RagError('NOT_FOUND', `There is no file ${JSON.stringify(file)}.`);
    const result = await withRag(args, { creates: true }, (rag) => {
      const lines = createInterface({
        input: file === '-' ? process.stdin : createReadStream(file),
        crlfDelay: Infinity,
        signal: args.signal,
      });
      return rag.importCollection(lines, { name: args.text('collection') });
    });
    if (args.has('json')) printJson(result);
    else
      print(
        `Imported ${counted(result.documents, 'document')} into ${result.name}. To build its index, run \`pg-rag index\` with that --collection.`,
      );
  },
};

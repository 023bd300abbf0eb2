import type { Embedder, Rag } from '../index.js';
import type { Command } from './command.js';
import { databaseFlags, withRag } from './connect.js';
import { createEmbedder } from './embedders.js';
import { note, print, printJson } from './output.js';

async function recordedEmbedders(rag: Rag): Promise<Embedder[]> {
  // If the collections cannot be listed, the doctor says why.
  const recorded = (await rag.collections().catch(() => [])).flatMap(({ embedders }) => embedders);
  const embedders: Embedder[] = [];
  for (const { id, dimensions } of new Map(recorded.map((one) => [`${one.dimensions} ${one.id}`, one])).values()) {
    const embedder = await createEmbedder(id, dimensions).catch(() => undefined);
    if (embedder) embedders.push(embedder);
    else note(`The command cannot run ${id}, so it is not checked for a change of model.`);
  }
  return embedders;
}

export const doctor: Command = {
  usage: 'doctor',
  summary: 'Check the database, and say what to do about each fault',
  flags: {
    repair: { help: 'correct term statistics that have drifted, and make a lost vector column again' },
    strict: { help: 'exit with 1 on a warning too, not only on an error' },
    ...databaseFlags,
  },
  async run(args) {
    args.expectNoWords();
    const report = await withRag(args, {}, async (rag) =>
      rag.doctor({ embedders: await recordedEmbedders(rag), repair: args.has('repair'), signal: args.signal }),
    );
    if (args.has('json')) printJson(report);
    else {
      const lines = report.findings.map(
        ({ severity, code, collection, message, fix }) =>
          `${severity} ${code}${collection ? ` in ${collection}` : ''}: ${message}\n  ${fix}`,
      );
      print(lines.join('\n') || 'No fault was found.');
    }
    return report.ok && !(args.has('strict') && report.findings.length > 0) ? 0 : 1;
  },
};

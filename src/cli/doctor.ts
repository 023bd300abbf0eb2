import type { Embedder, Rag } from '../index.js';
import { type Args, type Command, UsageError } from './command.js';
import { databaseFlags, withRag } from './connect.js';
import { type CommandEmbedder, createEmbedder, exactly } from './embedders.js';
import { note, print, printJson } from './output.js';
import { modelOf, type Recorded } from './servers.js';

async function recordedEmbedders(args: Args, rag: Rag): Promise<Embedder[]> {
  // If the collections cannot be listed, the doctor says why.
  const recorded = (await rag.collections().catch(() => [])).flatMap(({ embedders }) => embedders);
  const embedders: Embedder[] = [];
  for (const { id, dimensions } of new Map(recorded.map((one) => [`${one.dimensions} ${one.id}`, one])).values()) {
    // The doctor uses one embedder for every collection that has its id, so they must agree on the server.
    const alike = recorded.filter((one) => one.id === id && one.dimensions === dimensions);
    const embedder = await createEmbedder(
      alike.every(({ server }) => server) ? args.without('base-url') : args,
      id,
      dimensions,
      alike,
    ).catch((error: unknown) => {
      if (error instanceof UsageError) throw error;
      return undefined;
    });
    const obstacle = embedder ? findObstacle(args, embedder, alike) : 'The command cannot run it.';
    if (obstacle) note(`${id} is not checked for a change of model. ${obstacle}`);
    // The other recipe may be recorded with another server, and is vetted in its own turn.
    else
      embedders.push(
        embedder!.id !== id && !recorded.some((one) => one.id === embedder!.id) ? embedder! : exactly(id, embedder!),
      );
  }
  return embedders;
}

function findObstacle(args: Args, embedder: CommandEmbedder, alike: Recorded): string | undefined {
  if (embedder.refusal) return embedder.refusal.message;
  if (!modelOf(embedder.id)) return undefined;
  const servers = new Set(alike.map(({ server }) => server ?? (args.has('base-url') ? embedder.server : undefined)));
  if (servers.size > 1) return 'Its collections do not record the same server.';
  if (!servers.has(undefined)) return undefined;
  return `No server is recorded for it. To send some stored text to one, name it with --base-url.`;
}

export const doctor: Command = {
  usage: 'doctor',
  summary: 'Check the database, and say what to do about each fault',
  flags: {
    repair: { help: 'correct term statistics that have drifted, and make a lost vector column again' },
    strict: { help: 'exit with 1 on a warning too, not only on an error' },
    'base-url': { value: 'url', help: 'the server on which to check the models that have no recorded one' },
    ...databaseFlags,
  },
  async run(args) {
    args.expectNoWords();
    const report = await withRag(args, {}, async (rag) =>
      rag.doctor({ embedders: await recordedEmbedders(args, rag), repair: args.has('repair'), signal: args.signal }),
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

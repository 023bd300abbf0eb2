// What reads a release's command, by its exit codes, its JSON or its MCP tools, keeps working.
import { expect, test } from 'vitest';
import { completions } from '../../support/chat.js';
import { cli, folderWith } from '../../support/commands.js';
import { serve } from '../../support/http.js';
import { mcpClient } from '../../support/mcp.js';
import { emptyDatabase, noServer } from '../../support/rag.js';
import { embedder, missingFrom, releases, secondRelease, shapeOf } from '../../support/release.js';

/** Each distinct series of runs, as every release that has it recorded it. It then needs to be run only once. */
function distinctSeries() {
  const byInput = new Map();
  for (const { name, json } of releases) {
    const command = json('command.json');
    // The first release has one series, at the top of its file.
    for (const { files, runs } of command.series ?? [command]) {
      const input = JSON.stringify([files, runs.map(({ sql, args }) => [sql, args])]);
      byInput.set(input, [...(byInput.get(input) ?? []), { name, files, runs }]);
    }
  }
  return [...byInput.values()];
}

async function expectSeries(recordings, apiUrl: string) {
  const [{ files, runs }] = recordings;
  const { url, rag, query } = await emptyDatabase();
  const env = { DATABASE_URL: url, OPENAI_API_KEY: 'k', OPENAI_BASE_URL: `${apiUrl}/v1` };
  const cwd = folderWith(files);
  for (const [at, { sql, args }] of runs.entries()) {
    if (sql) await query(sql);
    // Pending work gives the doctor a finding to print on any server.
    if (args[0] === 'doctor')
      await rag.collection('pending', { embedder: embedder(8) }).upsert([{ id: 'a', text: 'a' }], { embed: 'later' });
    const result = await cli(args, { cwd, env });
    for (const recording of recordings) {
      const { code, output } = recording.runs[at];
      const label = `${recording.name}, ${args.join(' ')}`;
      expect(result.code, `${label}: ${result.stderr}`).toBe(code);
      if (output) expect(missingFrom(shapeOf(JSON.parse(result.stdout)), shapeOf(output)), label).toEqual([]);
    }
  }
}

// On the embedded database, each run would spend a second or more on starting it.
test.skipIf(noServer)(
  'the command exits with the same codes, and its JSON has every key, of the same type',
  async () => {
    const api = await serve(completions(() => 'Five days [1].'));
    // All must end before a failure of one drops the databases.
    const outcomes = await Promise.allSettled(distinctSeries().map((recordings) => expectSeries(recordings, api.url)));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  },
);

test.skipIf(noServer)('the MCP tools take the same input, and their results have every key', async () => {
  const { documents, calls } = secondRelease.json('command.json').mcp;
  const { url, rag } = await emptyDatabase();
  await rag.migrate();
  await rag.collection('default', { embedder: embedder(16) }).upsert(documents);
  const { call } = await mcpClient([], { env: { DATABASE_URL: url } });
  for (const { tool, input, output } of calls)
    expect(missingFrom(shapeOf(await call(tool, input)), shapeOf(output)), tool).toEqual([]);
});

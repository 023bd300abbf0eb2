// What following a table costs the app's writes, and how fast the backfill is beside upsert.
import pg from 'pg';
import { readBeir } from '../dist/cli/cases.js';
import { createRag, hashEmbedder } from '../dist/index.js';
import { createDatabase } from '../test/support/databases.js';
import { percentile, printTable, race, range, seconds } from './measure.js';
import { mixedTexts } from './mixed.js';

const columns = 'id int primary key, org text, title text, body text, published boolean, views int';
const definition = { id: 'id', title: 'title', text: 'body', namespace: 'org', where: 'published' };
const rounds = 5;

export async function benchFollow(serverUrl: string, { beir, rows }: { beir: string; rows: number }) {
  const mixed = mixedTexts((await readBeir(beir)).documents);
  const { url, drop } = await createDatabase(serverUrl);
  const pool = new pg.Pool({ connectionString: url }).on('error', () => {});
  const rag = createRag({ db: pool });
  await rag.migrate();
  await pool.query(`create table source (${columns})`);
  for (let from = 0; from < rows; from += 5000) {
    const some = range(Math.min(5000, rows - from)).map((at) => ({ ...mixed(from + at), id: from + at }));
    await pool.query(
      "insert into source select id, 'acme', title, text, true, 0 from json_to_recordset($1) as r(id int, title text, text text)",
      [JSON.stringify(some)],
    );
  }
  await pool.query('vacuum analyze source');

  const create = async (table: string, isFollowed: boolean) => {
    await rag.dropCollection(table);
    await pool.query(`drop table if exists ${table}`);
    await pool.query(`create table ${table} (${columns}) with (autovacuum_enabled = off)`);
    if (isFollowed) await rag.collection(table).follow({ ...definition, table });
  };
  const tables = ['plain', 'followed'];
  const statement = (text: string) => (table: string) => pool.query(text.replace('$t', table));
  // As an ORM sends them: a thousand rows to a statement, each value a parameter.
  async function insertFromApp(table: string) {
    for (let from = 0; from < rows; from += 1000) {
      const some = range(Math.min(1000, rows - from)).map((at) => sample[(from + at) % sample.length]);
      const tuples = some.map((_, at) => `($${3 * at + 1}, 'acme', $${3 * at + 2}, $${3 * at + 3}, true, 0)`);
      const values = some.flatMap(({ title, text }, at) => [from + at, title, text]);
      await pool.query(`insert into ${table} values ${tuples}`, values);
    }
  }
  const sample = range(5000).map(mixed);
  const bulk = {
    'Insert all, by INSERT … SELECT': statement('insert into $t select * from source'),
    'Update another column of all': statement('update $t set views = 1'),
    'Delete all': statement('delete from $t'),
    'Insert all, from the app in batches of 1,000': insertFromApp,
  };
  const times = Object.fromEntries(Object.keys(bulk).map((name) => [name, { plain: [], followed: [] }]));
  for (const round of range(rounds)) {
    for (const table of round % 2 ? tables.toReversed() : tables) {
      await create(table, table === 'followed');
      await pool.query('checkpoint');
      for (const [name, write] of Object.entries(bulk))
        times[name][table].push(1000 * (await seconds(() => write(table))));
    }
  }
  const line = (name: string, plain: number, followed: number) => [
    name,
    ...[plain, followed].map((ms) => ms.toFixed(ms < 10 ? 2 : 0)),
    `${(followed / plain).toFixed(2)}×`,
  ];
  const lines = Object.entries(times).map(([name, { plain, followed }]) =>
    line(name, percentile(plain, 0.5), percentile(followed, 0.5)),
  );

  const single = {
    'Insert one row': 'insert into $t select * from source where id = $1',
    'Update its text': "update $t set body = body || '.' where id = $1",
    'Update another column of it': 'update $t set views = 1 where id = $1',
    'Delete it': 'delete from $t where id = $1',
  };
  for (const table of tables) await create(table, table === 'followed');
  for (const [name, text] of Object.entries(single)) {
    const runner = (table: string) => {
      let id = 0;
      return () => pool.query(text.replace('$t', table), [id++]);
    };
    const { plain, followed } = await race({ plain: runner('plain'), followed: runner('followed') }, 500);
    lines.push(line(name, plain.p50, followed.p50));
  }
  for (const table of tables) {
    await pool.query(
      `insert into ${table} (id, body) select -1, string_agg(md5(n::text), ' ') from generate_series(1, 160000) n`,
    );
  }
  const touch = (table: string) => () => pool.query(`update ${table} set views = 1 where id = -1`);
  const large = await race({ plain: touch('plain'), followed: touch('followed') }, 50);
  lines.push(line('Update another column of a row with 5 MB of text', large.plain.p50, large.followed.p50));
  printTable(
    `Writes to a table of ${rows.toLocaleString('en')} rows`,
    ['', 'Plain, ms', 'Followed, ms', 'Ratio'],
    lines,
  );

  const loaded = Math.ceil(rows / 5);
  await pool.query(
    `create table backfilled (${columns}); insert into backfilled select * from source where id < ${loaded}`,
  );
  const embedder = hashEmbedder({ dimensions: 64 });
  const quarters = [0, 0, 0, 0];
  const onProgress = ({ added }: { added: number }) => {
    const at = Math.min(3, Math.floor((4 * added) / loaded));
    quarters[at] = Math.max(quarters[at], Math.round(process.memoryUsage.rss() / 2 ** 20));
  };
  const loaders = {
    follow: () => rag.collection('loaded', { embedder }).follow({ ...definition, table: 'backfilled', onProgress }),
    upsert: () =>
      rag
        .collection('loaded', { embedder })
        .namespace('acme')
        .upsert(
          (function* () {
            for (const id of range(loaded)) yield { title: mixed(id).title, text: mixed(id).text, id: String(id) };
          })(),
        ),
  };
  const spent = { follow: 0, upsert: 0 };
  let memory = '';
  // In this order, neither gains from a machine that drifts, or from coming second.
  for (const name of ['follow', 'upsert', 'upsert', 'follow'] as const) {
    spent[name] += await seconds(loaders[name]);
    memory ||= quarters.join(', ');
    await rag.dropCollection('loaded');
    await pool.query('vacuum');
  }
  printTable(
    `Loading ${loaded.toLocaleString('en')} rows`,
    ['upsert, rows a second', 'follow', 'Ratio', "Node's memory in each quarter of the backfill, MB"],
    [
      [
        ...[spent.upsert, spent.follow].map((time) => Math.round((2 * loaded) / time)),
        `${(spent.upsert / spent.follow).toFixed(2)}×`,
        memory,
      ],
    ],
  );
  await pool.end();
  await drop();
}

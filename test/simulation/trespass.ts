// What a role that may only read tries in SQL. It does so between rounds, where the checks would show any effect.
import type pg from 'pg';
import { tablesWith } from './checks.js';
import type { Dice } from './world.js';

/** The error of a statement, if any. */
const errorOf = (db: pg.Pool | pg.PoolClient, text: string) =>
  db.query(text).then(
    () => undefined,
    (error: pg.DatabaseError) => error,
  );

/** Writes to a table of tenant data, calls a function of the owner's, and reads without naming a namespace. */
export async function trespass(admin: pg.Pool, reader: pg.Pool, dice: Dice, hasRowSecurity: boolean) {
  const table = `rag.${dice.pick(await tablesWith(admin, 'namespace'))}`;
  const text = dice.pick([
    `delete from ${table}`,
    `update ${table} set namespace = 'north'`,
    `truncate ${table} cascade`,
    `alter table ${table} disable row level security`,
    'select rag.drop_triggers(id) from generate_series(1, 2) id',
    `select rag.adopt_table('${table}')`,
  ]);
  const error = await errorOf(reader, text);
  const wrong = error?.code === '42501' ? [] : [`A reader was not refused "${text}": ${error ?? 'done'}.`];
  if (hasRowSecurity && (await reader.query(`select from ${table}`)).rowCount)
    wrong.push(`A reader sees rows of ${table} under row security.`);
  return wrong;
}

const writes = {
  insert: "insert into mine values (1, 'north', 'Tales', 'stories', 0, true)",
  update: "update mine set org = 'south'",
  delete: 'delete from mine',
  truncate: 'truncate mine',
};

/** Puts a follower's trigger function on a temporary table, and fires it. Nothing may reach the queue. */
export async function borrowTrigger(admin: pg.Pool, reader: pg.Pool, dice: Dice, name: string) {
  const [{ id }] = (await admin.query('select id from rag.collections where name = $1', [name])).rows;
  const isPublic = dice.chance(0.7);
  const event = dice.pick(Object.keys(writes) as (keyof typeof writes)[]);
  const follower = `function rag.follower_${id}()`;
  await admin.query(isPublic ? `grant execute on ${follower} to public` : `revoke execute on ${follower} from public`);
  // These are one transaction, so a refusal takes the table with it.
  const error = await errorOf(
    reader,
    `create temporary table mine (id int, org text, title text, body text, team int, live boolean, stay int);
    ${writes.insert};
    create trigger own after ${event} on mine for each ${event === 'truncate' ? 'statement' : 'row'} execute ${follower};
    ${writes[event]};
    drop table mine`,
  );
  return {
    attempt: `${event} with ${follower}${isPublic ? ', which PUBLIC may execute' : ''}`,
    ending: error?.code ?? 'done',
  };
}

// The app's side of a followed table: its schema, and random SQL that changes it.
import type { Dice } from './world.js';

export const tables = ['plain', 'parted'];
export const tenants = ['north', 'south', null];

export const definitionOf = (table: string) => ({
  table,
  id: 'id',
  title: 'title',
  text: 'body',
  metadata: ['stay', 'team'],
  namespace: 'org',
  where: 'live',
  format: 'text' as const,
});

// A stay is the time that a row spends in one place. The app's own triggers number the stays, and list those that
// have ended in the transaction that ends them. So `ended` says what a read must not return, without asking pg-rag.
const columns = 'id int primary key, org text, title text, body text, team int, live boolean, views int, stay int';
export const schema = `
  create table plain (${columns});
  create table parted (${columns}) partition by range (id);
  create table parted_low partition of parted for values from (0) to (4);
  create table parted_high partition of parted default;
  create table ended (stay int);
  alter table ended replica identity full;
  create sequence stays;
  grant select, trigger on plain, parted, parted_low, parted_high to owner;
  grant select on plain, parted to writer;
  create function track() returns trigger language plpgsql as $$
  begin
    if tg_op = 'TRUNCATE' then
      execute format('insert into ended select stay from %I', tg_table_name);
      return null;
    end if;
    if tg_op = 'UPDATE' and (old.id, old.org, old.live) is not distinct from (new.id, new.org, new.live) then return new; end if;
    if tg_op <> 'INSERT' then insert into ended values (old.stay); end if;
    if tg_op = 'DELETE' then return old; end if;
    new.stay := nextval('stays');
    return new;
  end $$;
  ${tables.map((name) => `create trigger track before insert or update or delete on ${name} for each row execute function track();`).join('\n')}
  ${['plain', 'parted_low', 'parted_high'].map((name) => `create trigger track_all before truncate on ${name} execute function track();`).join('\n')}`;

const ids = [0, 1, 2, 3, 4, 5, 6, 7];
const org = (dice: Dice) => dice.pick(["'north'", "'north'", "'south'", 'null']);
const body = (dice: Dice) => `'stories of edition ${dice.below(1000)}'`;
const some = (dice: Dice) => `id in (${dice.some(ids)})`;
const rows = (dice: Dice) =>
  dice.some(ids).map((id) => `(${id}, ${org(dice)}::text, 'Tales', ${body(dice)}, 0, ${dice.chance(0.9)}, 0)`);

export const statements: { name: string; weight: number; text(table: string, dice: Dice): string }[] = [
  { name: 'insert', weight: 6, text: (t, dice) => `insert into ${t} values ${rows(dice)} on conflict do nothing` },
  {
    name: 'insert or update',
    weight: 2,
    text: (t, dice) =>
      `insert into ${t} values ${rows(dice)} on conflict (id) do update set org = excluded.org, body = excluded.body`,
  },
  {
    name: 'merge',
    weight: 2,
    text: (t, dice) => `merge into ${t} using (values ${rows(dice)}) given (id, org, title, body) on ${t}.id = given.id
      when matched and given.org is null then delete when matched then update set org = given.org
      when not matched then insert values (given.id, given.org, given.title, given.body, 0, true, 0)`,
  },
  { name: 'edit', weight: 4, text: (t, dice) => `update ${t} set body = ${body(dice)} where ${some(dice)}` },
  { name: 'relabel', weight: 2, text: (t, dice) => `update ${t} set team = team + 1 where ${some(dice)}` },
  { name: 'view', weight: 1, text: (t, dice) => `update ${t} set views = views + 1 where ${some(dice)}` },
  {
    name: 'rekey',
    weight: 2,
    text: (t, dice) => `update ${t} set id = ${dice.pick(ids)} where id = ${dice.pick(ids)}`,
  },
  { name: 'move', weight: 2, text: (t, dice) => `update ${t} set org = ${org(dice)} where ${some(dice)}` },
  {
    name: 'publish',
    weight: 2,
    text: (t, dice) => `update ${t} set live = ${dice.pick(['not live', 'true', 'null'])} where ${some(dice)}`,
  },
  { name: 'delete', weight: 3, text: (t, dice) => `delete from ${t} where ${some(dice)}` },
  { name: 'leave', weight: 2, text: (t, dice) => `delete from ${t} where org is not distinct from ${org(dice)}` },
  {
    name: 'truncate',
    weight: 1,
    text: (t, dice) => `truncate ${t === 'parted' ? dice.pick([t, 'parted_low', 'parted_high']) : t}`,
  },
];

export function planTransaction(table: string, dice: Dice) {
  return {
    isolation: dice.pick(['read committed', 'repeatable read', 'serializable']),
    steps: Array.from({ length: 1 + dice.below(3) }, () => {
      const { name, text } = dice.weighted(statements);
      return { name, text: text(table, dice) };
    }),
    /** Long enough for a worker to apply what others have committed since. */
    lingersMs: dice.chance(0.2) ? dice.below(60) : 0,
    ending: dice.chance(0.85) ? 'commit' : 'rollback',
    restsMs: dice.below(40),
  };
}

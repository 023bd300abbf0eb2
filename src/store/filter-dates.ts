// Stored ISO dates and times as instants, for filters that hold a Date.

import { literal, raw, type Sql, sql } from '../db/sql.js';

const dayMs = 86_400_000;

// The groups: year, month, day, hour, minute, second, milliseconds, finer digits, and the offset's sign, hour and minute.
const isoPattern = literal(
  '^([0-9]{4}|[+-][0-9]{6})-(0[1-9]|1[0-2])-([0-3][0-9])' +
    '(?:[Tt ]([01][0-9]|2[0-4])(?::([0-5][0-9])(?::([0-5][0-9]|60)(?:[.,]([0-9]{1,3})([0-9]*))?)?)?' +
    ' ?(?:[Zz]|([+-])([01][0-9]|2[0-3])(?::?([0-5][0-9]))?)?)?$',
);
// Most values are in UTC and on a day that every year has. Those are safe to cast, which is far faster than groups.
const plainPattern = literal(
  '^[12][0-9]{3}-(?!02-29|02-30)(?:0[1-9]|1[0-2])-(?:0[1-9]|[12][0-9]|30)' +
    '(?:T(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:[.][0-9]{3})?Z?)?$',
);
const part = (group: number): string => `coalesce(iso[${group}]::int, 0)`;
// The calendar repeats every 400 years, or 146,097 days, which brings any year within reach of make_date.
const day = `(make_date(2000 + iso[1]::int % 400, iso[2]::int, 1) + (iso[3]::int - 1))`;
const days = `(${day} - date '1970-01-01' + (iso[1]::int / 400 - 5) * 146097)::numeric`;
const offset = `(case iso[9] when '-' then -1 else 1 end) * (${part(10)} * 60 + ${part(11)})`;
// A Date holds whole milliseconds, so a half stands for any finer remainder.
const fraction = `coalesce(rpad(iso[7], 3, '0')::int, 0) + (case when ltrim(iso[8], '0') <> '' then 0.5 else 0 end)`;
const milliseconds = raw(`
  case when extract(day from ${day}) = iso[3]::int and (${part(4)} < 24 or ${part(5)} + ${part(6)} + ${fraction} = 0)
  then ((${days} * 24 + ${part(4)}) * 60 + ${part(5)} - ${offset}) * 60000 + ${part(6)} * 1000 + ${fraction} end`);

const castInstant = (text: Sql): Sql => sql`extract(epoch from ${text}::timestamp) * 1000`;

/** Milliseconds since 1970 for a jsonb value, or NULL if it is no date. A cast would raise an error on 2026-02-31. */
export function instantOf(value: Sql): Sql {
  const text = sql`(${value} #>> '{}')`;
  return sql`(case when ${text} ~ ${plainPattern} then ${castInstant(text)}
    else (select ${milliseconds} from regexp_match(${text}, ${isoPattern}) as matched(iso)) end)`;
}

/** An array with `instantOf` each `item` of a FROM item. Citus refuses a scalar subquery on the rows of a function. */
export function instantsOf(items: Sql): Sql {
  const text = raw(`(item #>> '{}')`);
  return sql`array(
    select case when iso = '{}' then ${castInstant(text)} else ${milliseconds} end from (
      select item, case when ${text} ~ ${plainPattern} then '{}' else regexp_match(${text}, ${isoPattern}) end as iso
      from ${items} offset 0) matched)`;
}

/** A condition that a string index can serve, and that every spelling of the instants `from` to `to` meets. */
export function nearInstants(key: Sql, from: number, to: number): Sql {
  // With an offset, the day that is written may be another than the day in UTC.
  const [first, last] = [dayText(from - 2 * dayMs), dayText(to + 2 * dayMs)];
  // Years of six digits begin with a sign, and do not sort by time.
  return sql`(${key} >= ${first} and ${key} < ${last} or ${key} >= '+' and ${key} < '.')`;
}

function dayText(time: number): Sql {
  if (time < Date.parse('0000-01-01')) return literal('0');
  return literal(time > Date.parse('9999-12-31') ? '9999-13' : new Date(time).toISOString().slice(0, 10));
}
